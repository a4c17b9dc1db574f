# Five minutes from capture. Neither use nor a late hit renews an entry.
cache safe forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
wait 4m
hub>ann hit 1 late.ogg
wait 59s
ann>hub query 2 "a" => hit a.ogg late.ogg
wait 1s
ann>hub query 3 "a" => miss

# The paper keeps it for thirty.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
wait 29m59s
ann>hub query 2 "a" => hit a.ogg
wait 1s
ann>hub query 3 "a" => miss

# An answer does not go from the forward cache into the reverse one, where it would start a new life.
cache safe both
inside ann
outside east west
link ann east west
ann>west query 1 "a" ttl=2 hops=1 => miss
west>ann hit 1 a.ogg
wait 4m
east>ann query 2 "a" => miss
ann>west query 2 "a" ttl=2 hops=2 => hit a.ogg
ann>east hit 2 a.ogg hops=1
wait 1m
east>ann query 3 "a" => miss
ann>west query 3 "a" ttl=2 hops=2 => miss
west>ann hit 3 a.ogg
ann>east hit 3 a.ogg hops=1
wait 10s
east>ann query 4 "a" => hit a.ogg

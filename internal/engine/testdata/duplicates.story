# An entry drops a MUID that it has answered, as the neighbor would.
cache paper forward
inside ann bob
outside hub
link ann hub
link bob hub
ann>hub query 0 "a" => miss
hub>ann hit 0 a.ogg
ann>hub query 1 "a" => hit a.ogg
ann>hub query 1 "a" => duplicate
bob>hub query 1 "a" => duplicate
# It remembers ten.
ann>hub query 2 "a" => hit a.ogg
ann>hub query 3 "a" => hit a.ogg
ann>hub query 4 "a" => hit a.ogg
ann>hub query 5 "a" => hit a.ogg
ann>hub query 6 "a" => hit a.ogg
ann>hub query 7 "a" => hit a.ogg
ann>hub query 8 "a" => hit a.ogg
ann>hub query 9 "a" => hit a.ogg
ann>hub query 10 "a" => hit a.ogg
ann>hub query 1 "a" => duplicate
ann>hub query 11 "a" => hit a.ogg
ann>hub query 1 "a" => hit a.ogg
# The same MUID with a higher TTL is the search going further.
ann>hub query 1 "a" ttl=4 => miss
# An answer may be lost with the asker that got it.
close ann hub
bob>hub query 11 "a" => hit a.ogg
bob>hub query 11 "a" => duplicate

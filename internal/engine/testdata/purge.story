# Push routes die with a neighbor's links, so its answers go with the last one.
cache safe forward
inside ann bob
outside hub
link ann hub
link bob hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
wait 10s
close ann hub
bob>hub query 2 "a" => hit a.ogg
close bob hub
link bob hub
bob>hub query 3 "a" => miss

# The paper keeps them.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
close ann hub
link ann hub
ann>hub query 2 "a" => hit a.ogg

# Forward mode leaves incoming queries alone, whoever opened the link.
cache paper forward
inside ann
outside hub
link hub ann
hub>ann query 1 "a"
ann>hub hit 1 ann.ogg
hub>ann query 2 "a"
ann>hub query 3 "a" => miss
hub>ann hit 3 hub.ogg
ann>hub query 4 "a" => hit hub.ogg

# Reverse mode leaves outgoing ones alone.
cache paper reverse
inside ann
outside hub
link ann hub
ann>hub query 1 "a"
hub>ann hit 1 hub.ogg
ann>hub query 2 "a"
hub>ann query 3 "a" => miss
ann>hub hit 3 ann.ogg
hub>ann query 4 "a" => hit ann.ogg

# With both, the two sides' answers stay apart, even at one address.
cache paper both
inside ann addr=127.0.0.1:6346
outside hub addr=127.0.0.1:6346
link ann hub
ann>hub query 1 "a" => miss
hub>ann query 2 "a" => miss
ann>hub hit 2 ann.ogg
hub>ann hit 1 hub.ogg
ann>hub query 3 "a" => hit hub.ogg
hub>ann query 4 "a" => hit ann.ogg

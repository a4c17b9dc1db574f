# An answer is served once no hit has come for ten seconds. Until then, and if they
# may not join it, repeats pass.
cache safe forward off=join,self-check
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 first.ogg
wait 9s
# A repeat passes, and its hits are not mixed in.
ann>hub query 2 "a" => miss
hub>ann hit 2 first.ogg
hub>ann hit 1 second.ogg
wait 9s
ann>hub query 3 "a" => miss
wait 1s
ann>hub query 4 "a" => hit first.ogg second.ogg
# A late hit is added, and the wait starts again.
hub>ann hit 1 late.ogg
ann>hub query 5 "a" => miss
wait 10s
ann>hub query 6 "a" => hit first.ogg second.ogg late.ogg

# Of two queries in flight, the first to draw a hit fills the entry.
ann>hub query 7 "b" => miss
ann>hub query 8 "b" => miss
hub>ann hit 8 eight.ogg
hub>ann hit 7 seven.ogg
wait 10s
ann>hub query 9 "b" => hit eight.ogg

# The paper serves whatever has come so far.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
ann>hub query 2 "a" => hit
hub>ann hit 1 first.ogg
ann>hub query 3 "a" => hit first.ogg

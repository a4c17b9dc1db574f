# The miss table is bounded in size. An answer that it loses track of is not kept.
cache safe forward misses=2
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 half.ogg
ann>hub query 2 "b" => miss
ann>hub query 3 "c" => miss
hub>ann hit 1 other-half.ogg
stored => entries=2 hits=0

# And in age: ten minutes.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
wait 9m59s
hub>ann hit 1 in-time.ogg
wait 1s
hub>ann hit 1 too-late.ogg
ann>hub query 2 "a" => hit in-time.ogg

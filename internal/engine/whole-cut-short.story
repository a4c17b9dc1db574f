# A probe is extended before it settles: the two rounds cannot be told apart.
cache safe forward off=join
inside ann bob
outside hub
link ann hub
link bob hub
ann>hub query 1 "a" ttl=1 => miss
hub>ann hit 1 near.ogg
ann>hub query 1 "a" ttl=3 => miss
hub>ann hit 1 far.ogg
stored => entries=0 hits=0

# Extended after it settles, the first round stands alone.
ann>hub query 2 "b" ttl=1 => miss
hub>ann hit 2 near.ogg
wait 10s
ann>hub query 2 "b" ttl=3 => miss
hub>ann hit 2 far.ogg
wait 10s
ann>hub query 3 "b" ttl=1 => hit near.ogg

# The asker calls the search off.
ann>hub query 4 "c" => miss
hub>ann hit 4 some.ogg
ann>hub stop 4
stored => entries=1 hits=1

# The link closes on one answer and one silence. Bob's recording goes on.
ann>hub query 5 "d" => miss
hub>ann hit 5 some.ogg
ann>hub query 6 "e" => miss
ann>hub query 7 "f" => miss
bob>hub query 8 "f" => miss
hub>bob hit 8 f.ogg
close ann hub
stored => entries=2 hits=2

# Bob stops reading, so hub's hits wait unread. That is no finished answer.
wait 10s
bob>hub query 9 "g" => miss
hub>bob hit 9 some.ogg
stall hub bob
bob>hub query 10 "h" => unready
stored => entries=2 hits=2
resume hub bob
bob>hub query 11 "h" => miss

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

# gtk-gnutella pauses for 15.6 s between the rounds of a leaf's search. A stop in that pause cuts the
# search short, though its answer had settled. A leaf that it has served meanwhile asks after all.
cache safe forward
inside ann bob cid is=leaf
outside hub
link ann hub
link bob hub
link cid hub
ann>hub query 1 "a" hops=0 => miss
hub>ann hit 1 1
wait 12s
cid>hub query 2 "a" hops=0 => hit 1
wait 3600ms
ann>hub stop 1 => cid>hub query 2
hub>cid hit 2 1 => dropped
hub>cid hit 2 2,3,4,5,6,7,8,9,10
bob>hub query 3 "a" hops=0 => joined 1 2 3 4 5 6 7 8 9 10
wait 10s

# The same if the leaf leaves.
ann>hub query 4 "b" hops=0 => miss
hub>ann hit 4 1
wait 15600ms
close ann hub
bob>hub query 5 "b" hops=0 => miss

# After half a minute without a hit, the search had run its course.
hub>bob hit 5 1,2
wait 30s
bob>hub stop 5
cid>hub query 6 "b" hops=0 => hit 1 2
# Unless a later hit shows that it had not.
hub>bob hit 5 3 => hub>cid hit 6 3
cid>hub query 7 "b" hops=0 => miss

# The paper knows nothing of stops, and records whatever comes.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 one
ann>hub stop 1
hub>ann hit 1 two
hub>ann hit 1 three
ann>hub query 2 "a" => hit one two three

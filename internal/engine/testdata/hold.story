# A policy can hold a query. This one holds it for a second for each degree of the neighbor, and
# then drops it if the asker has had a hit.
cache safe forward policy=in-turn
inside ann bob
outside first
outside second degree=1
outside third degree=2
outside never degree=99
link ann first second third never
link bob second
ann>first query 1 "song" => miss
ann>second query 1 "song" => held
ann>third query 1 "song" => held
wait 900ms
wait 100ms => ann>second query 1
second>ann hit 1 a.ogg
wait 1s
rows => queries [0 0 3 2] hits [1 1 0 0] saved 30
# What it drew is learned. A held query is decided afresh, so it can be answered from the cache.
wait 8s
bob>second query 2 "song" => held
wait 1s => second>bob hit 2 a.ogg
# Another asker's hit does not count.
ann>second query 3 "kite" => held
bob>second query 3 "kite" => held
first>ann hit 3 b.ogg
wait 1s => bob>second query 3

# No query waits for more than 15 s.
ann>never query 4 "moon" => held
wait 14s
wait 1s => ann>never query 4

# One that its asker calls off, or that the neighbor has had meanwhile, goes no further.
ann>second query 5 "rain" => held
ann>second stop 5
ann>third query 6 "snow" => held
third>ann query 6 "snow"
wait 2s

# One that finds its link's queue full waits for room. It is counted, and can confirm an empty answer,
# only once it has gone out.
cache safe forward policy=in-turn
inside ann
outside second degree=1
outside third degree=2
outside never degree=99
link ann second third never
full ann>second
ann>second query 1 "dew" => held
wait 20s
counts => hit=0 miss=0 sent=0
stored => entries=0 hits=0
drain ann>second
wait 100ms => ann>second query 1
counts => hit=0 miss=1 sent=1

# One whose link is ending goes out first.
ann>third query 7 "wind" => held
hangup ann third => ann>third query 7

# A link's room is bounded, and what does not fit goes on at once.
repeat 1500 ann>never query "sun" => held, then miss

# A neighbor that reads speeds is asked for all of them, as ever.
cache safe forward policy=in-turn
inside ann
outside old is=legacy degree=1
link ann old
ann>old query 1 "song" speed=300 => held
wait 1s => ann>old query 1
old>ann hit 1 slow.ogg speed=100 => dropped
old>ann hit 1 fast.ogg speed=900

# A repeat joins a pending answer: it gets the hits so far, and those to come.
cache safe forward
inside ann bob
outside hub
link ann hub
link bob hub
ann>hub query 1 "a" => miss
bob>hub query 2 "a" => joined
hub>ann hit 1 first.ogg => hub>bob hit 2 first.ogg
ann>hub query 3 "a" => joined first.ogg
hub>ann hit 1 second.ogg => hub>bob hit 2 second.ogg; hub>ann hit 3 second.ogg
# A copy of any of them has its answer coming already.
bob>hub query 3 "a" => duplicate
ann>hub query 1 "a" => duplicate
wait 10s
rows => queries [0 0 5 1] hits [2 6 0 0] saved 386

# If the answer is cut short, the repeat goes out after all, and gets no hit twice.
ann>hub query 4 "b" => miss
hub>ann hit 4 first.ogg
bob>hub query 5 "b" => joined first.ogg
close ann hub => bob>hub query 5
hub>bob hit 5 first.ogg => dropped
hub>bob hit 5 second.ogg
# It went out just after the first, and may have been throttled, so the next search confirms its answer.
wait 10s
bob>hub query 6 "b" => rechecked first.ogg second.ogg

# So it does if the answer cannot be kept, or if a hit could not be sent to it.
link ann hub
ann>hub query 7 "c" => miss
bob>hub query 8 "c" => joined
hub>ann hit 7 bound.ogg trailer="GTKG\x02\x00\x00\xC3\x82SO@" => bob>hub query 8
ann>hub query 9 "d" => miss
bob>hub query 10 "d" => joined
full hub>bob
hub>ann hit 9 d.ogg
wait 10s => bob>hub query 10

# One silence is not enough. A repeat goes out as the second witness once the first has had
# its time, and a throttling servent would take it. The others wait for that.
ann>hub query 11 "e" => miss
ann>hub query 12 "e" => joined
ann>hub query 13 "e" => joined
wait 9s
wait 1s => ann>hub query 12
hub>ann hit 12 e.ogg => hub>ann hit 13 e.ogg
wait 1m

# A person is not made to wait for what may be nothing.
ann>hub query 14 "f" hops=0 => miss
ann>hub query 15 "f" hops=0 => miss
hub>ann hit 14 f.ogg
ann>hub query 16 "f" hops=0 => joined f.ogg

# A query that is followed by a half-close still goes out.
ann>hub query 17 "g" => miss
wait 10s
ann>hub query 18 "h" => miss
ann>hub query 19 "h" => joined
hangup ann hub => ann>hub query 19

# A leaf's hits come at 1 s and 18 s, and a second leaf asks at 15 s. Both get all twelve.
cache safe forward
inside ann bob is=leaf
outside hub
link ann hub
link bob hub
ann>hub query 1 "a" hops=0 => miss
wait 1s
hub>ann hit 1 1,2,3,4,5,6,7,8
wait 14s
bob>hub query 2 "a" hops=0 => hit 1 2 3 4 5 6 7 8
wait 3s
hub>ann hit 1 9,10,11,12 => hub>bob hit 2 9 10 11 12
# An asker listens for as long as a search can run, or until it stops its search.
bob>hub query 5 "a" hops=0 => joined 1 2 3 4 5 6 7 8 9 10 11 12
bob>hub stop 5
wait 2m
hub>ann hit 1 13 => hub>bob hit 2 13
wait 2m
hub>ann hit 1 14

# Only so many wait for one answer.
ann>hub query 3 "b" => miss
repeat 64 bob>hub query "b" => joined
bob>hub query 4 "b" => miss

# Every asker that has been served gets a slow hit, however many there are.
cache safe forward off=self-check
inside ann
outside hub
link ann hub
ann>hub query 0 "a" => miss
hub>ann hit 0 quick
wait 10s
ann>hub query 1 "a" => hit quick
ann>hub query 2 "a" => hit quick
ann>hub query 3 "a" => hit quick
ann>hub query 4 "a" => hit quick
ann>hub query 5 "a" => hit quick
ann>hub query 6 "a" => hit quick
ann>hub query 7 "a" => hit quick
ann>hub query 8 "a" => hit quick
ann>hub query 9 "a" => hit quick
ann>hub query 10 "a" => hit quick
ann>hub query 11 "a" => hit quick
ann>hub query 12 "a" => hit quick
ann>hub query 13 "a" => hit quick
ann>hub query 14 "a" => hit quick
ann>hub query 15 "a" => hit quick
ann>hub query 16 "a" => hit quick
ann>hub query 17 "a" => hit quick
ann>hub query 18 "a" => hit quick
hub>ann hit 0 slow => hub>ann hit 1 slow; hub>ann hit 2 slow; hub>ann hit 3 slow; hub>ann hit 4 slow; hub>ann hit 5 slow; hub>ann hit 6 slow; hub>ann hit 7 slow; hub>ann hit 8 slow; hub>ann hit 9 slow; hub>ann hit 10 slow; hub>ann hit 11 slow; hub>ann hit 12 slow; hub>ann hit 13 slow; hub>ann hit 14 slow; hub>ann hit 15 slow; hub>ann hit 16 slow; hub>ann hit 17 slow; hub>ann hit 18 slow

# A joined query whose search is stopped never goes out.
cache safe forward
inside ann bob
outside hub
link ann hub
link bob hub
ann>hub query 1 "a" => miss
bob>hub query 2 "a" => joined
bob>hub stop 2
close ann hub
wait 1m
counts => hit=1 miss=1 sent=1

# A joined query goes out before its own link half-closes, though its leader's link lives on.
link ann hub
ann>hub query 3 "b" => miss
bob>hub query 4 "b" => joined
hangup bob hub => bob>hub query 4
counts => hit=1 miss=3 sent=3

# One that finds the queue full is sent when there is room, and counted then.
cache safe forward
inside ann bob
outside hub
link ann hub
link bob hub
ann>hub query 1 "a" => miss
bob>hub query 2 "a" => joined
full bob>hub
close ann hub
wait 5s
counts => hit=0 miss=1 sent=1
drain bob>hub
wait 100ms => bob>hub query 2
counts => hit=0 miss=2 sent=2

# A joined query counts as a cache hit only once that is decided, so the count never has to fall.
cache safe both
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
ann>hub query 2 "a" => joined a.ogg
hub>ann query 3 "b" => miss
hub>ann query 4 "b" => joined
counts => hit=0 miss=2 sent=2
wait 10s => hub>ann query 4
counts => hit=1 miss=3 sent=3

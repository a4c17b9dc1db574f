# The fourth use of an answer is served, and also goes out. Its hits replace the answer.
cache safe forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 one,two
wait 10s
checks => compared=0 disagreed=0 recall=none
repeat 3 ann>hub query "a" => hit one two
ann>hub query 2 "a" => rechecked one two
# It is results that count, however they are grouped.
hub>ann hit 2 two => dropped
# Those who were served from the old answer in its first minute get what is new too.
hub>ann hit 2 one,three => hub>ann hit r1 one three; hub>ann hit r2 one three; hub>ann hit r3 one three
wait 10s
checks => compared=1 disagreed=1 recall=0.82

# After a disagreement the next recheck comes as soon. After an agreement it is rarer.
repeat 3 ann>hub query "a" => hit two one three
ann>hub query 3 "a" => rechecked two one three
hub>ann hit 3 one,two,three => dropped
wait 10s
repeat 15 ann>hub query "a" => hit one two three
ann>hub query 4 "a" => rechecked one two three

# A file is deleted. A recheck that draws less may only have been throttled, so the next use is a
# recheck too. The file is then gone.
hub>ann hit 4 one,two => dropped
wait 10s
ann>hub query 5 "a" => rechecked one two
hub>ann hit 5 one,two => dropped
wait 10s
ann>hub query 6 "a" => hit one two

# A recheck that draws nothing at all leaves the answer as it is. After two, the answer goes.
ann>hub query 7 "b" => miss
hub>ann hit 7 old
wait 10s
repeat 3 ann>hub query "b" => hit old
ann>hub query 8 "b" => rechecked old
wait 10s
repeat 3 ann>hub query "b" => hit old
ann>hub query 9 "b" => rechecked old
wait 10s
ann>hub query 10 "b" => miss

# One that is cut short after its first hit leaves nothing to trust.
ann>hub query 11 "c" => miss
hub>ann hit 11 old
wait 1m
repeat 3 ann>hub query "c" => hit old
ann>hub query 12 "c" => rechecked old
hub>ann hit 12 new
ann>hub stop 12
ann>hub query 13 "c" => miss

# The same text has just crossed the link, so a servent two hops off drops ann's first search. She
# repeats it every 15 s, and gets 1, 5, 5, 5 and 5 results, as she would without the cache.
cache safe forward
inside ann
outside hub
link ann hub
hub>ann query 0 "a" ttl=2
ann>hub query 1 "a" hops=0 => miss
hub>ann hit 1 one
wait 15s
ann>hub query 2 "a" hops=0 => rechecked one
hub>ann hit 2 one => dropped
hub>ann hit 2 two,three,four,five hops=2
wait 15s
ann>hub query 3 "a" hops=0 => rechecked one two three four five
hub>ann hit 3 one,two,three,four,five => dropped
wait 15s
ann>hub query 4 "a" hops=0 => hit one two three four five
wait 15s
ann>hub query 5 "a" hops=0 => hit one two three four five

# gtk-gnutella drops a leaf's repeats for half an hour, so such a repeat cannot be a recheck.
cache safe forward
inside ann bob is=leaf
outside hub
link ann hub
link bob hub
ann>hub query 1 "a" hops=0 => miss
hub>ann hit 1 one
wait 30s
repeat 10 ann>hub query "a" hops=0 => hit one
bob>hub query 2 "a" hops=0 => rechecked one

# An empty answer rests on two queries, so its recheck is the eighth use.
cache safe forward off=join
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
wait 10s
ann>hub query 2 "a" => miss
wait 10s
repeat 7 ann>hub query "a" => hit
ann>hub query 3 "a" => rechecked
hub>ann hit 3 new.ogg
wait 10s
ann>hub query 4 "a" => hit new.ogg

# The paper checks nothing.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
repeat 40 ann>hub query "a" => hit
checks => compared=0 disagreed=0 recall=none

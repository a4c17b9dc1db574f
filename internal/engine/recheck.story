# Someone else had just sent the text, so a servent two hops off drops ann's first search.
# She repeats it every 15 s. The network would give her 1, 5, 5, 5 and 5 results.
cache safe forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" hops=0 => miss
hub>ann hit 1 one
wait 15s
checks => compared=0 disagreed=0 recall=none
ann>hub query 2 "a" hops=0 => hit one
wait 15s
ann>hub query 3 "a" hops=0 => hit one
wait 15s
ann>hub query 4 "a" hops=0 => hit one
wait 15s
ann>hub query 5 "a" hops=0 => rechecked one
hub>ann hit 5 one => dropped
hub>ann hit 5 two,three,four,five hops=2 => hub>ann hit 2 two three four five; hub>ann hit 3 two three four five; hub>ann hit 4 two three four five
wait 15s
ann>hub query 6 "a" hops=0 => hit one two three four five
checks => compared=1 disagreed=1 recall=0.81

# After a disagreement the next recheck comes as soon. After an agreement it is rarer.
ann>hub query 7 "a" hops=0 => hit one two three four five
ann>hub query 8 "a" hops=0 => hit one two three four five
ann>hub query 9 "a" hops=0 => rechecked one two three four five
# It is results that count, however they are grouped.
hub>ann hit 9 five,one => dropped
wait 10s
repeat 15 ann>hub query "a" hops=0 => hit one two three four five
ann>hub query 10 "a" hops=0 => rechecked one two three four five
# A recheck that draws less may only have been throttled.
wait 10s
ann>hub query 11 "a" hops=0 => hit one two three four five

# Silence rests on two queries, so its recheck is the eighth use.
cache safe forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
wait 10s
ann>hub query 2 "a" => miss
wait 10s
repeat 7 ann>hub query "a" => hit
wait 61s
ann>hub query 3 "a" => rechecked
hub>ann hit 3 new.ogg
wait 10s
ann>hub query 4 "a" => hit new.ogg

# A hit cannot be edited. One with both old and new results has the entry learned afresh.
cache safe forward off=join
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 old
wait 10s
repeat 3 ann>hub query "a" => hit old
ann>hub query 2 "a" => rechecked old
hub>ann hit 2 old,new
ann>hub query 3 "a" => miss
hub>ann hit 3 old,new
wait 10s
ann>hub query 4 "a" => hit old new

# A recheck renews no hit, and one that is cut short leaves nothing to trust.
wait 4m40s
repeat 2 ann>hub query "a" => hit old new
ann>hub query 5 "a" => rechecked old new
wait 10s
ann>hub query 6 "a" => miss
hub>ann hit 6 old
wait 10s
repeat 3 ann>hub query "a" => hit old
ann>hub query 7 "a" => rechecked old
ann>hub stop 7
stored => entries=0 hits=0

# The paper checks nothing.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
repeat 40 ann>hub query "a" => hit
checks => compared=0 disagreed=0 recall=none

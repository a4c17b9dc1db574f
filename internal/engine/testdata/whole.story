# One hit of ten has come when the asker says Bye. The neighbor lingers.
cache safe forward
inside ann bob cid dee
outside hub
link bob hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 first-of-ten.ogg
ann>hub bye
wait 10s
bob>hub query 2 "a" => miss

# The same if it only stops sending.
link cid hub
cid>hub query 3 "b" => miss
hub>cid hit 3 first-of-ten.ogg
hangup cid hub
hub>cid hit 3 second-of-ten.ogg
wait 10s
bob>hub query 4 "b" => miss

# What had settled before stays, unless a later hit shows that it had not.
link dee hub
dee>hub query 5 "c" => miss
hub>dee hit 5 all.ogg
dee>hub query 6 "d" => miss
hub>dee hit 6 early.ogg
wait 10s
dee>hub bye
hub>dee hit 6 late.ogg
wait 10s
bob>hub query 7 "c" => hit all.ogg
bob>hub query 8 "d" => miss

# The neighbor stops reading, with two equal queries unread.
cache safe forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
ann>hub query 2 "a" => joined
stall ann hub => ann>hub query 2
wait 10s
ann>hub query 3 "a" => miss
ann>hub query 4 "a" => miss
wait 10s
stored => entries=0 hits=0
resume ann hub
ann>hub query 5 "a" => miss

# A stall that is noticed late counts from when it began.
ann>hub query 6 "b" => miss
hub>ann hit 6 some.ogg
wait 11s
stall ann hub ago=2s
resume ann hub
ann>hub query 7 "b" => miss

# A link stalls before the first hit of a query with hops 0.
ann>hub query 8 "c" hops=0 => miss
stall hub ann
resume hub ann
hub>ann hit 8 remnant.ogg
wait 10s
ann>hub query 9 "c" hops=0 => miss

# The neighbor gets a MUID by two links, and answers on the second. That is no silence.
cache safe forward
inside ann bob
outside hub
link ann hub
link bob hub
ann>hub query 1 "a" => miss
bob>hub query 1 "a" => miss
hub>bob hit 1 a.ogg
ann>hub query 2 "a" => miss
bob>hub query 2 "a" => miss
hub>bob hit 2 a.ogg
wait 10s
ann>hub query 3 "a" => miss

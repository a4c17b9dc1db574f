# When hits run out, the neighbor that holds the most gives way, however fresh its are.
cache safe forward hits=4
inside ann
outside quiet loud
link ann quiet loud
ann>quiet query 1 "a" => miss
quiet>ann hit 1 a.ogg
wait 1s
ann>loud query 2 "b" => miss
loud>ann hit 2 b1.ogg
loud>ann hit 2 b2.ogg
ann>loud query 3 "c" => miss
loud>ann hit 3 c1.ogg
loud>ann hit 3 c2.ogg
wait 10s
ann>quiet query 4 "a" => hit a.ogg
ann>loud query 5 "c" => hit c1.ogg c2.ogg
ann>loud query 6 "b" => miss

# What has expired goes first, though.
wait 4m49s
ann>loud query 7 "d" => miss
loud>ann hit 7 d1.ogg
loud>ann hit 7 d2.ogg
stored => entries=3 hits=4

# The same for bytes.
cache safe forward bytes=9000
inside ann
outside quiet loud
link ann quiet loud
ann>quiet query 1 "a" => miss
quiet>ann hit 1 a.ogg
wait 1s
ann>loud query 2 "b" => miss
loud>ann hit 2 b.ogg pad=4000
ann>loud query 3 "c" => miss
loud>ann hit 3 c.ogg pad=4000
wait 10s
ann>quiet query 4 "a" => hit a.ogg
ann>loud query 5 "b" => miss

# And for the miss table.
cache safe forward misses=3
inside ann
outside quiet loud
link ann quiet loud
ann>quiet query 1 "a" => miss
ann>loud query 2 "b" => miss
ann>loud query 3 "c" => miss
ann>loud query 4 "d" => miss
ann>loud query 5 "e" => miss
quiet>ann hit 1 a.ogg
wait 10s
ann>quiet query 6 "a" => hit a.ogg

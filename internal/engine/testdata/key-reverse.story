# Ann never sends a query back to its asker, so east's answer lacks east's files.
# The paper's key serves it to west all the same.
cache paper reverse
inside ann
outside east west
link ann east west
east>ann query 1 "a" => miss
ann>east hit 1 from-west.ogg hops=1
west>ann query 2 "a" => hit from-west.ogg

cache safe reverse
inside ann
outside east west
link ann east west
east>ann query 1 "a" => miss
ann>west query 1 "a" ttl=2 hops=2
west>ann hit 1 from-west.ogg
ann>east hit 1 from-west.ogg hops=1
wait 10s
west>ann query 2 "a" => miss
east>ann query 3 "a" => hit from-west.ogg
# What is saved is the relayed copy (27 bytes) and the hit that it drew (73).
rows => queries [3 2 1 1] hits [1 1 1 2] saved 100

# X links to A and B, which link to each other. A has one file and B two. B gets X's own copy
# first, and drops A's, so A's answer lacks B's files. Only the two together are whole.
cache safe forward
inside x y
outside a b
link x a b
link y a
x>a query 1 "song" => miss
x>b query 1 "song" => miss
a>x hit 1 a1
b>x hit 1 b1,b2
wait 10s
x>a query 2 "song" => hit a1
x>b query 2 "song" => hit b1 b2
# Once X has lost B, it needs the answer that A gives alone.
close x b
x>a query 3 "song" => miss
a>x hit 3 a1
a>x hit 3 b1,b2 hops=1
wait 10s
x>a query 4 "song" => hit a1 b1 b2
y>a query 5 "song" => hit a1 b1 b2

# A copy that drew nothing is a part of the set, and needs no confirmation. But it holds only for an
# asker that is linked to the neighbors that did answer.
link x b
x>b query 6 "tune" => miss
b>x hit 6 b1
x>a query 6 "tune" => miss
wait 10s
x>a query 7 "tune" => hit
x>b query 7 "tune" => hit b1
y>a query 8 "tune" => miss

# A repeat that joined before another neighbor answered goes out after all.
x>a query 10 "air" => miss
x>b query 10 "air" => miss
a>x hit 10 a1
y>a query 11 "air" => joined a1
b>x hit 10 b1
wait 10s => y>a query 11
a>y hit 11 a1 => dropped
a>y hit 11 b1 hops=1

# A neighbor that found nothing took nothing from the others.
x>a query 12 "hymn" => miss
x>b query 12 "hymn" => miss
a>x hit 12 a1
wait 10s
y>a query 13 "hymn" => hit a1

# A search is decided once. It counts as one use of the set, and a recheck sends all its copies out.
cache safe forward
inside x
outside a b c
link x a b
x>a query 1 "song" => miss
x>b query 1 "song" => miss
a>x hit 1 a1
b>x hit 1 b1
wait 10s
x>a query 2 "song" => hit a1
x>b query 2 "song" => hit b1
x>b query 3 "song" => hit b1
x>a query 3 "song" => hit a1
x>a query 4 "song" => hit a1
x>b query 4 "song" => hit b1
x>a query 5 "song" => rechecked a1
x>b query 5 "song" => rechecked b1
# A result that comes by another neighbor this time is not one that the cache lacked.
b>x hit 5 a1 => dropped
b>x hit 5 b1 => dropped
checks => compared=1 disagreed=0 recall=1.00

# A provider is behind two neighbors. One copy is served and the other goes out, since the set does not
# cover it. The asker gets the result once.
wait 10s
link x c
x>b query 6 "song" => hit a1 b1
x>c query 6 "song" => miss
c>x hit 6 b1 => dropped
c>x hit 6 c1
wait 10s
x>c query 7 "song" => hit b1 c1
x>b query 7 "song" => hit a1

# Two neighbors lead to one provider, whose hit came by the first. That entry is then purged, and the
# rest of its set goes with it.
cache safe forward
inside x
outside a b
link x a b
x>a query 1 "song" => miss
x>b query 1 "song" => miss
a>x hit 1 shared
b>x hit 1 b1
wait 10s
purge a
stored => entries=0 hits=0
x>b query 2 "song" => miss

# A search comes back through a neighbor that has not been asked yet. That neighbor's hits came by the
# first, so the set covers it too.
x>a query 5 "air" => miss
a>x hit 5 a1,b1
b>x query 5 "air" ttl=1 hops=3
x>b query 5 "air" => miss
wait 10s
x>a query 6 "air" => hit a1 b1
x>b query 6 "air" => hit
# If the search finds nothing, the neighbor that never answered has confirmed nothing.
x>a query 7 "hum" => miss
b>x query 7 "hum" ttl=1 hops=3
x>b query 7 "hum" => miss
wait 10s
x>b query 8 "hum" => miss
wait 10s
x>b query 9 "hum" => miss

# The entries of a set expire together, though the leader asked its neighbors in turn.
x>a query 3 "tune" => miss
a>x hit 3 a1
wait 20s
x>b query 3 "tune" => miss
b>x hit 3 b1
wait 4m40s
x>b query 4 "tune" => miss

# Copy by copy, as in the paper, the asker gets a result from each neighbor that has returned it.
cache paper forward
inside x
outside a b
link x a b
x>a query 1 "song" => miss
a>x hit 1 shared
x>a query 2 "song" => hit shared
x>b query 2 "song" => miss
b>x hit 2 shared

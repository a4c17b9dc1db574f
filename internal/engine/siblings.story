# X links to A and B, which link to each other. A has one file and B two. B gets X's own copy
# first, and drops A's, so A's answer lacks B's files.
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

# So does an asker that never had B. That goes for silence, and for a sibling that was asked first.
link x b
x>b query 6 "tune" => miss
b>x hit 6 b1
x>a query 6 "tune" => miss
wait 10s
x>a query 7 "tune" => miss
wait 10s
x>a query 8 "tune" => hit
y>a query 9 "tune" => miss

# A repeat that joined before the sibling showed itself goes out after all.
x>a query 10 "air" => miss
x>b query 10 "air" => miss
a>x hit 10 a1
y>a query 11 "air" => joined a1
b>x hit 10 b1
wait 10s => y>a query 11
a>y hit 11 a1 => dropped
a>y hit 11 b1 hops=1

# A sibling that found nothing took nothing.
x>a query 12 "hymn" => miss
x>b query 12 "hymn" => miss
a>x hit 12 a1
wait 10s
y>a query 13 "hymn" => hit a1

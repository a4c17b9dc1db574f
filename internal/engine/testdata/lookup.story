# What a policy can do, shown with the one in bytext_test.go.
cache paper forward policy=by-text
inside ann
outside big degree=30
outside small degree=3
link ann big small

# It can route.
ann>small query 1 "a" => withheld
ann>big query 1 "a" => miss
big>ann hit 1 own.ogg hops=0
big>ann hit 1 far.ogg hops=3
big>ann hit 1 firewalled.ogg hops=2 trailer="GTKG\x02\x01\x01"

# It can answer across neighbors, and the engine keeps that safe: a MUID is
# answered once, no hit seems to be small's own, and none needs a Push through it.
ann>small query 2 "a" show=all => hit own.ogg (ttl 3, hops 2) far.ogg (ttl 3, hops 3)
# That one follows when the same MUID comes for big.
ann>big query 2 "a" => duplicate firewalled.ogg
ann>big query 2 "a" => duplicate
ann>small query 2 "a" => duplicate
ann>big query 3 "a" => hit own.ogg far.ogg firewalled.ogg

# It cannot answer without an entry that is fit to serve.
ann>big query 4 "unfounded" => miss

# It can keep nothing, and evict.
ann>big query 5 "secret" => miss
ann>big query 6 "forget" => miss
stored => entries=0 hits=0
close ann big
ann>small query 7 "a" => miss

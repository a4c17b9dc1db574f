package fleet

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/gwproxy/gwproxy/internal/fleet/pht"
)

// eachServer calls do for the one server, or at once for each master of a Cluster.
func eachServer(ctx context.Context, client redis.UniversalClient, do func(context.Context, *redis.Client) error) error {
	if cluster, ok := client.(*redis.ClusterClient); ok {
		return cluster.ForEachMaster(ctx, do)
	}
	return do(ctx, client.(*redis.Client))
}

// Nodes is a tree's nodes in the store, one key each, so that a Cluster spreads them.
type Nodes struct {
	Client redis.UniversalClient
	Name   string
	// Lives is how long a node outlasts its last use. A sweep uses them all.
	Lives time.Duration
	// Invalid, unless nil, is told of each value that cannot be read.
	Invalid func(error)
}

func (n Nodes) key(l pht.Label) string {
	return fmt.Sprintf("gwproxy:tree:%s:%d:%016x%016x", n.Name, l.Len, l.Bits[0], l.Bits[1])
}

// Get reads a node.
func (n Nodes) Get(ctx context.Context, l pht.Label) (pht.Node, error) {
	value, err := n.Client.GetEx(ctx, n.key(l), n.Lives).Bytes()
	if err != nil {
		return pht.Node{}, ignoreNil(err)
	}
	node, err := decodeNode(value)
	if err != nil && n.Invalid != nil {
		n.Invalid(err)
	}
	if errors.Is(err, errNewer) { // unlike a corrupt one, it is somebody's
		return pht.Node{}, err
	}
	return node, nil
}

// The script touches one key, so it runs on a Cluster too.
var conditionalPut = redis.NewScript(`
local version = redis.call('GETRANGE', KEYS[1], 1, 8)
if #version < 8 then version = string.rep('\0', 8) end
if version ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
return 1`)

// Put stores a node if the one there has the given version.
func (n Nodes) Put(ctx context.Context, l pht.Label, version uint64, node pht.Node) (bool, error) {
	return conditionalPut.Run(ctx, n.Client, []string{n.key(l)}, binary.BigEndian.AppendUint64(nil, version), encodeNode(node), n.Lives.Milliseconds()).Bool()
}

func ignoreNil(err error) error {
	if errors.Is(err, redis.Nil) {
		return nil
	}
	return err
}

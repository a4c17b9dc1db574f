package fleet

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/gwproxy/gwproxy/internal/pht"
)

const (
	commandTimeout = time.Second
	connections    = 8 // to each server
)

// Address says where the store is. Printing one never shows its password.
type Address struct {
	options *redis.Options
	seeds   []string
	shown   string
}

func (a Address) String() string { return a.shown }

// IsSet reports whether there is a store.
func (a Address) IsSet() bool { return a.options != nil }

// ParseAddress reads redis:// or rediss://[USER:PASSWORD@]HOST:PORT[/DB], with any
// further nodes of a Cluster as ?addr=HOST:PORT. caFile and password may be empty.
// Its errors never quote the URL.
func ParseAddress(text, caFile, password string) (Address, error) {
	if rest, ok := strings.CutPrefix(text, "valkey"); ok {
		text = "redis" + rest
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" || u.Host == "" {
		return Address{}, errors.New("use redis://HOST:PORT, or rediss:// for TLS; write a password's special characters as %XX")
	}
	query := u.Query()
	seeds := query["addr"]
	query.Del("addr")
	u.RawQuery = query.Encode()
	o, err := redis.ParseURL(u.String())
	if err != nil {
		return Address{}, errors.New("its database number, or an option after the ?, is not valid")
	}
	if o.Password == "" {
		o.Password = password
	}
	if caFile != "" {
		pem, err := os.ReadFile(caFile)
		if err != nil {
			return Address{}, err
		}
		if o.TLSConfig == nil {
			return Address{}, errors.New("a certificate authority needs rediss://")
		}
		if o.TLSConfig.RootCAs = x509.NewCertPool(); !o.TLSConfig.RootCAs.AppendCertsFromPEM(pem) {
			return Address{}, fmt.Errorf("%s holds no PEM certificate", caFile)
		}
	}
	return Address{options: o, seeds: slices.Insert(seeds, 0, o.Addr), shown: u.Scheme + "://" + o.Addr}, nil
}

// Connect asks the first server that answers whether it is part of a Cluster.
func (a Address) Connect(ctx context.Context) (_ redis.UniversalClient, err error) {
	logging.Disable() // faults are counted, and logged once, by their callers
	o := *a.options
	o.DialTimeout, o.ReadTimeout, o.WriteTimeout, o.ContextTimeoutEnabled = commandTimeout, commandTimeout, commandTimeout, true
	o.PoolSize, o.MaxActiveConns, o.MaxRetries, o.DialerRetries = connections, connections*2, -1, 1
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	var anyHost *tls.Config
	if o.TLSConfig != nil { // each node is checked against its own name
		anyHost = o.TLSConfig.Clone()
		anyHost.ServerName = ""
	}
	for _, seed := range a.seeds {
		node := o
		node.Addr, node.TLSConfig = seed, anyHost
		single := redis.NewClient(&node)
		var info string
		if info, err = single.Info(ctx, "cluster").Result(); err == nil && !strings.Contains(info, "cluster_enabled:1") {
			return single, nil
		}
		single.Close()
		if err == nil {
			return redis.NewClusterClient(&redis.ClusterOptions{
				Addrs: a.seeds, Username: o.Username, Password: o.Password, TLSConfig: anyHost, MaxRedirects: 2,
				DialTimeout: o.DialTimeout, ReadTimeout: o.ReadTimeout, WriteTimeout: o.WriteTimeout, ContextTimeoutEnabled: true,
				PoolSize: o.PoolSize, MaxActiveConns: o.MaxActiveConns, MaxRetries: -1, DialerRetries: 1, MaintNotificationsConfig: o.MaintNotificationsConfig,
			}), nil
		}
	}
	return nil, err
}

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

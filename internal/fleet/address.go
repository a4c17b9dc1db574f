package fleet

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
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

// HasSamePassword reports whether two addresses would log in with the same password.
func (a Address) HasSamePassword(other Address) bool {
	if !a.IsSet() || !other.IsSet() {
		return a.IsSet() == other.IsSet()
	}
	return a.options.Password == other.options.Password
}

// ParseAddress reads redis:// or rediss://[USER:PASSWORD@]HOST:PORT[/DB], with any
// further nodes of a Cluster as ?addr=HOST:PORT. The password may be empty.
// Its errors never quote the URL.
func ParseAddress(text string, files TLSFiles, password string) (Address, error) {
	if rest, ok := strings.CutPrefix(text, "valkey"); ok {
		text = "redis" + rest
	}
	u, err := url.Parse(text)
	// An @ after the host means that a password's / ? or # has cut the URL in the wrong place.
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" || u.Host == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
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
	if err := files.load(o.TLSConfig); err != nil {
		return Address{}, err
	}
	return Address{options: o, seeds: slices.Insert(seeds, 0, o.Addr), shown: u.Scheme + "://" + o.Addr}, nil
}

// TLSFiles are PEM files, each of which may be left out.
type TLSFiles struct{ CA, Cert, Key string }

func (f TLSFiles) load(into *tls.Config) error {
	switch {
	case f == TLSFiles{}:
		return nil
	case into == nil:
		return errors.New("a certificate or its authority needs rediss://")
	case f.Cert == "" && f.Key != "":
		return errors.New("--store-key needs --store-cert")
	}
	if f.CA != "" {
		pem, err := readPEM(f.CA)
		if err != nil {
			return err
		}
		if into.RootCAs = x509.NewCertPool(); !into.RootCAs.AppendCertsFromPEM(pem) {
			return fmt.Errorf("%s holds no PEM certificate", f.CA)
		}
	}
	if f.Cert == "" {
		return nil
	}
	// Read for each connection, so that a renewed one needs no restart.
	into.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		pair, err := f.keyPair()
		if err != nil {
			return nil, fmt.Errorf("--store-cert and --store-key: %w", err)
		}
		return &pair, nil
	}
	_, err := into.GetClientCertificate(nil)
	return err
}

func (f TLSFiles) keyPair() (tls.Certificate, error) {
	cert, err := readPEM(f.Cert)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := readPEM(cmp.Or(f.Key, f.Cert))
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}

// maxPEM is many times the size of a system's whole bundle of authorities.
const maxPEM = 4 << 20

func readPEM(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	pem, err := io.ReadAll(io.LimitReader(file, maxPEM+1))
	if len(pem) > maxPEM {
		return nil, fmt.Errorf("%s is over %d MiB, which is too large for a PEM file", path, maxPEM>>20)
	}
	return pem, err
}

// mode is standalone, cluster or sentinel. Unlike INFO, HELLO is open to every user.
func mode(ctx context.Context, server *redis.Client) (string, error) {
	reply, err := server.Do(ctx, "HELLO").Result()
	if fields, ok := reply.(map[any]any); ok {
		return fmt.Sprint(fields["mode"]), nil
	}
	fields, _ := reply.([]any)
	if at := slices.Index(fields, any("mode")); at >= 0 && at+1 < len(fields) {
		return fmt.Sprint(fields[at+1]), nil
	}
	return "", err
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
		var kind string
		if kind, err = mode(ctx, single); err == nil && kind != "cluster" && kind != "sentinel" {
			return single, nil
		}
		if single.Close(); kind == "sentinel" {
			err = errSentinel
		}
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

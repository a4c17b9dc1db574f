package testkit

import (
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// Redis is one redis-server on loopback, which keeps nothing when it stops.
type Redis struct {
	Address string
	t       testing.TB
	args    []string
	cmd     *exec.Cmd
}

// FreePort returns a loopback port that nobody listens on just now.
func FreePort(t testing.TB) string {
	// A child that was forked meanwhile would go on listening until it ran its program.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	l := Listen(t, "127.0.0.1:0")
	defer l.Close()
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
}

// NewRedis starts a server that ends with the test. portFlag is --port or --tls-port.
func NewRedis(t testing.TB, portFlag string, flags ...string) *Redis {
	return newRedis(t, nil, portFlag, append([]string{"--save", ""}, flags...))
}

// NewSentinel starts one that watches nothing. It must be able to write its file.
func NewSentinel(t testing.TB, file string) *Redis {
	return newRedis(t, []string{file, "--sentinel"}, "--port", nil)
}

func newRedis(t testing.TB, first []string, portFlag string, flags []string) *Redis {
	port := FreePort(t)
	r := &Redis{Address: "127.0.0.1:" + port, t: t}
	r.args = slices.Concat(first, []string{"--bind", "127.0.0.1", "--port", "0", portFlag, port, "--dir", t.TempDir()}, flags)
	r.Start()
	t.Cleanup(r.Kill)
	return r
}

// NewCluster starts three masters, and returns once they serve every slot.
func NewCluster(t testing.TB, flags ...string) (nodes []*Redis) {
	create := []string{"--cluster", "create"}
	for range 3 {
		node := newNode(t, flags)
		nodes, create = append(nodes, node), append(create, node.Address)
	}
	nodes[0].Do(append(create, "--cluster-yes")...)
	for _, node := range nodes {
		Eventually(t, "the Cluster is whole", func() bool { return strings.Contains(node.Do("cluster", "info"), "cluster_state:ok") })
	}
	return nodes
}

func newNode(t testing.TB, flags []string) *Redis {
	return NewRedis(t, "--port", append([]string{"--cluster-enabled", "yes", "--cluster-port", FreePort(t), "--repl-diskless-sync-delay", "0"}, flags...)...)
}

// NewReplica adds a replica to a Cluster's master, and returns once it has caught up.
func NewReplica(t testing.TB, master *Redis, flags ...string) *Redis {
	node, id := newNode(t, flags), strings.TrimSpace(master.Do("cluster", "myid"))
	master.Do("--cluster", "add-node", node.Address, master.Address, "--cluster-slave", "--cluster-master-id", id)
	Eventually(t, "the replica has caught up", func() bool { return strings.Contains(node.Do("info", "replication"), "master_link_status:up") })
	return node
}

// Start starts the server again, on the same port.
func (r *Redis) Start() {
	r.cmd = exec.Command(Program(r.t, "redis-server"), r.args...)
	Check(r.t, r.cmd.Start())
	Eventually(r.t, "redis-server listens", func() bool {
		conn, err := net.Dial("tcp", r.Address)
		return err == nil && conn.Close() == nil
	})
}

// Signal signals the server.
func (r *Redis) Signal(s os.Signal) { Check(r.t, r.cmd.Process.Signal(s)) }

// Kill ends the server at once.
func (r *Redis) Kill() {
	_ = r.cmd.Process.Kill()
	_ = r.cmd.Wait()
}

// Do runs redis-cli against the server, and returns what it prints.
func (r *Redis) Do(args ...string) string {
	r.t.Helper()
	out, err := exec.Command(Program(r.t, "redis-cli"), append([]string{"-u", "redis://" + r.Address}, args...)...).CombinedOutput()
	if err != nil {
		r.t.Fatalf("redis-cli %q: %v\n%s", args, err, out)
	}
	return string(out)
}

package testkit

import (
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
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
	l := Listen(t, "127.0.0.1:0")
	defer l.Close()
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
}

// NewRedis starts a server that ends with the test. portFlag is --port or --tls-port.
func NewRedis(t testing.TB, portFlag string, flags ...string) *Redis {
	port := FreePort(t)
	r := &Redis{Address: "127.0.0.1:" + port, t: t}
	r.args = append([]string{"--bind", "127.0.0.1", "--port", "0", portFlag, port, "--save", "", "--dir", t.TempDir()}, flags...)
	r.Start()
	t.Cleanup(r.Kill)
	return r
}

// NewCluster starts three masters, and returns once they serve every slot.
func NewCluster(t testing.TB) (nodes []*Redis) {
	create := []string{"--cluster", "create"}
	for range 3 {
		node := NewRedis(t, "--port", "--cluster-enabled", "yes", "--cluster-port", FreePort(t))
		nodes, create = append(nodes, node), append(create, node.Address)
	}
	nodes[0].Do(append(create, "--cluster-yes")...)
	for _, node := range nodes {
		Eventually(t, "the Cluster is whole", func() bool { return strings.Contains(node.Do("cluster", "info"), "cluster_state:ok") })
	}
	return nodes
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

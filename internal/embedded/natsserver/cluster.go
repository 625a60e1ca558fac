package natsserver

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/nats-io/nats-server/v2/server"
)

// Cluster is several servers in this process, on loopback, by name.
type Cluster map[string]*Server

// StartCluster starts so many servers, with their files in dir. It does not wait for their election.
func StartCluster(ctx context.Context, dir string, size int) (Cluster, error) {
	// Each server must know a route before any of them listens.
	ports, routes := make([]int, size), make([]*url.URL, size)
	for i := range ports {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		routes[i] = &url.URL{Scheme: "nats", Host: listener.Addr().String()}
		ports[i], _ = strconv.Atoi(routes[i].Port())
		_ = listener.Close()
	}
	cluster := Cluster{}
	for i, port := range ports {
		name := fmt.Sprint("n", i+1)
		s, err := Start(Config{Dir: filepath.Join(dir, name), Listen: "127.0.0.1:0", Adjust: func(o *server.Options) {
			o.ServerName, o.Routes, o.Cluster = name, routes, server.ClusterOpts{Name: "local", Host: "127.0.0.1", Port: port}
		}})
		if err != nil {
			cluster.Stop()
			return nil, err
		}
		cluster[name] = s
	}
	return cluster, nil
}

// URLs gives the servers' addresses, with commas between.
func (c Cluster) URLs() string {
	var urls []string
	for _, s := range c {
		urls = append(urls, s.ClientURL())
	}
	return strings.Join(urls, ",")
}

// Stop stops all servers.
func (c Cluster) Stop() {
	for _, s := range c {
		s.Stop()
	}
}

package proctest

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
)

const clusterSize = 3

// Cluster is three NATS servers with the shipped configuration, whose routes can be cut.
type Cluster struct {
	Servers [clusterSize]*NATSServer
	// Routes[i] joins the two servers other than i.
	Routes [clusterSize]*Link
}

// Cluster gives servers that are not started yet.
func (d *Deployment) Cluster(ctx context.Context, nats NATS) (*Cluster, error) {
	c := &Cluster{}
	var clients, routes [clusterSize]string
	for i := range clusterSize {
		c.Routes[i] = d.NewLink()
		for _, address := range []*string{&clients[i], &routes[i]} {
			var err error
			if *address, err = FreeAddress(ctx); err != nil {
				return nil, err
			}
		}
	}
	// Servers tell each other of further routes, which would lead around the links. So they
	// advertise an address that lets nothing through.
	closed := d.NewLink()
	closed.Reset()
	deadEnd, err := closed.Forward(ctx, routes[0])
	if err != nil {
		return nil, err
	}
	for i := range clusterSize {
		env := []string{"ROUTE_LISTEN=" + routes[i], "ROUTE_ADVERTISE=" + deadEnd}
		for step := 1; step < clusterSize; step++ {
			peer, third := (i+step)%clusterSize, (i+2*step)%clusterSize
			address, err := c.Routes[third].Forward(ctx, routes[peer])
			if err != nil {
				return nil, err
			}
			env = append(env, fmt.Sprintf("ROUTE_%d=nats://%s", step, address))
		}
		config := filepath.Join(nats.ConfigDir, "server.conf")
		c.Servers[i], err = d.natsServer(ctx, nats.Server, config, fmt.Sprintf("n%d", i+1), clients[i], env...)
		if err != nil {
			return nil, err
		}
	}
	return c, nil
}

// Start starts the servers, and waits until they have a leader.
func (c *Cluster) Start(ctx context.Context) error {
	for _, s := range c.Servers {
		if err := s.Start(); err != nil {
			return err
		}
	}
	return c.WaitReady(ctx)
}

// WaitReady waits until each server is healthy.
func (c *Cluster) WaitReady(ctx context.Context) error {
	for _, s := range c.Servers {
		if err := s.WaitReady(ctx); err != nil {
			return err
		}
	}
	return nil
}

// RoutesOf gives the links that join a server to the others.
func (c *Cluster) RoutesOf(server int) []*Link {
	return []*Link{c.Routes[(server+1)%clusterSize], c.Routes[(server+2)%clusterSize]}
}

// URLs gives the servers' URLs for clients, with commas between.
func (c *Cluster) URLs() string {
	return c.join(func(s *NATSServer) string { return "nats://" + s.Address })
}

// MonitorURLs gives the URLs of the monitoring ports, with commas between.
func (c *Cluster) MonitorURLs() string {
	return c.join(func(s *NATSServer) string { return "http://" + s.HTTP })
}

func (c *Cluster) join(url func(*NATSServer) string) string {
	var urls []string
	for _, s := range c.Servers {
		urls = append(urls, url(s))
	}
	return strings.Join(urls, ",")
}

// URLsThrough is [Cluster.URLs] for a client behind the link.
func (c *Cluster) URLsThrough(ctx context.Context, link *Link) (string, error) {
	var urls []string
	for _, s := range c.Servers {
		address, err := link.Forward(ctx, s.Address)
		if err != nil {
			return "", err
		}
		urls = append(urls, "nats://"+address)
	}
	return strings.Join(urls, ","), nil
}

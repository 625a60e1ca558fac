// Package natsmonitor reads a NATS server's settings from its HTTP monitoring port. A
// client connection cannot see them.
package natsmonitor

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

// Server is what matters of one server.
type Server struct {
	Name         string
	Version      string
	SyncAlways   bool
	SyncInterval time.Duration
	// MaxStorage and UsedStorage are in bytes.
	MaxStorage, UsedStorage int64
	MaxPayload              int64
	// ClusterSize is zero for a single server.
	ClusterSize int
}

// Read reads the server whose monitoring port is at the URL, such as http://127.0.0.1:8222.
func Read(ctx context.Context, url string) (Server, error) {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimSuffix(url, "/")+"/varz", nil)
	if err != nil {
		return Server{}, err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return Server{}, err
	}
	defer func() { _ = response.Body.Close() }()
	var varz struct {
		Name       string `json:"server_name"`
		Version    string `json:"version"`
		MaxPayload int64  `json:"max_payload"`
		JetStream  struct {
			Meta struct {
				Size int `json:"cluster_size"`
			} `json:"meta"`
			Config *struct {
				SyncAlways   bool          `json:"sync_always"`
				SyncInterval time.Duration `json:"sync_interval"`
				MaxStorage   int64         `json:"max_storage"`
			} `json:"config"`
			Stats struct {
				Storage int64 `json:"storage"`
			} `json:"stats"`
		} `json:"jetstream"`
	}
	err = json.NewDecoder(io.LimitReader(response.Body, 4<<20)).Decode(&varz)
	config := varz.JetStream.Config
	if err != nil || config == nil {
		return Server{}, fmt.Errorf("%s (status %d) is not the monitoring port of a server with JetStream",
			request.URL.Redacted(), response.StatusCode)
	}
	return Server{
		Name: varz.Name, Version: varz.Version, SyncAlways: config.SyncAlways, SyncInterval: config.SyncInterval,
		MaxStorage: config.MaxStorage, UsedStorage: varz.JetStream.Stats.Storage,
		MaxPayload: varz.MaxPayload, ClusterSize: varz.JetStream.Meta.Size,
	}, nil
}

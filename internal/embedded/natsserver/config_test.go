package natsserver

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func file(t *testing.T, text string) Security {
	t.Helper()
	path := filepath.Join(t.TempDir(), "nats.conf")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Security{File: path}
}

// verdict builds a server and never starts it, so nothing is bound whatever the guard does.
func verdict(t *testing.T, config Config) error {
	t.Helper()
	config.Dir = t.TempDir()
	s, err := build(config)
	if err == nil {
		s.Shutdown()
	}
	return err
}

func TestAnAddressBeyondLoopbackIsRefusedWithoutAuthentication(t *testing.T) {
	const everywhere, users = "0.0.0.0:0", "authorization {users: [{user: a, password: b}]}\n"
	for name, config := range map[string]Config{
		"all of IPv4":               {Listen: everywhere},
		"all of IPv6":               {Listen: "[::]:0"},
		"no host":                   {Listen: ":0"},
		"a name":                    {Listen: "localhost.invalid:0"},
		"a file with only a port":   {Security: file(t, "port: -1")},
		"a user without a password": {Listen: everywhere, Security: file(t, "authorization {user: a}")},
		"one of several without": {
			Listen: everywhere, Security: file(t, "authorization {users: [{user: a, password: b}, {user: c, password: ''}]}"),
		},
		"no_auth_user": {Listen: everywhere, Security: file(t, users+"no_auth_user: a")},
		"only a system account": {
			Listen: everywhere, Security: file(t, "accounts {SYS {users: [{user: a, password: b}]}}\nsystem_account: SYS"),
		},
		"a login beside a file":    {Listen: everywhere, Security: Security{File: file(t, "debug: false").File, Token: "t"}},
		"WebSocket":                {Security: file(t, "websocket {port: -1, no_tls: true}")},
		"WebSocket's no_auth_user": {Security: file(t, users+"websocket {port: -1, no_tls: true, no_auth_user: a}")},
		"MQTT":                     {Security: file(t, "mqtt {port: -1}")},
		"leaf nodes":               {Security: file(t, "leafnodes {port: -1}")},
	} {
		if err := verdict(t, config); err == nil || !strings.Contains(err.Error(), "without authentication") {
			t.Errorf("%s: got %v", name, err)
		}
	}
	for name, config := range map[string]Config{
		"the default": {},
		"localhost":   {Listen: "localhost:0"},
		"IPv6":        {Listen: "[::1]:0"},
		"a password":  {Listen: everywhere, Security: Security{User: "a", Password: "b"}},
		"a token":     {Listen: everywhere, Security: Security{Token: "t"}},
		"users":       {Listen: everywhere, Security: file(t, users)},
	} {
		if err := verdict(t, config); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAFileCannotWeakenTheSyncSettingButGivesTheAddress(t *testing.T) {
	security := file(t, "listen: 127.0.0.1:-1\njetstream {sync_interval: 2m, max_file_store: 64MB}")
	s, err := Start(Config{Dir: t.TempDir(), Security: security})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Stop()
	if config := s.JetStreamConfig(); !config.SyncAlways || config.MaxStore != 64<<20 || s.Addr().String() == DefaultListen {
		t.Errorf("got %+v at %s", config, s.Addr())
	}
}

func TestAFileWithAClusterOrAStoreOfItsOwnIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"cluster {listen: 127.0.0.1:-1}": "use --nats",
		"jetstream {store_dir: other}":   "under --data",
		"lisen: 127.0.0.1:-1":            "unknown field",
	} {
		if err := verdict(t, Config{Security: file(t, text)}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

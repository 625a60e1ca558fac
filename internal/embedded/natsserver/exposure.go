package natsserver

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nats-io/nats-server/v2/server"
)

// checkExposure refuses a listener that other machines reach and that lets in anyone.
func checkExposure(o *server.Options) error {
	// A user that a certificate is mapped to needs no password.
	nameIsEnough := !o.TLSMap && slices.ContainsFunc(o.Users, func(u *server.User) bool { return u.Password == "" })
	login := o.NoAuthUser == "" && !nameIsEnough &&
		(o.Password != "" || o.Authorization != "" || len(o.Users) > 0 || len(o.Nkeys) > 0 || len(o.TrustedOperators) > 0)
	ws, mqtt, leaf := &o.Websocket, &o.MQTT, &o.LeafNode
	for _, listener := range []struct {
		kind, host string
		open       bool
		login      bool
		tls        *tls.Config
	}{
		{"clients", o.Host, !o.DontListen, login, o.TLSConfig},
		{"WebSocket clients", ws.Host, ws.Port != 0, ws.NoAuthUser == "" && (login || ws.Password != "" || ws.Token != ""), ws.TLSConfig},
		{
			"MQTT clients", mqtt.Host, mqtt.Port != 0,
			mqtt.NoAuthUser == "" && (login || mqtt.Password != "" || mqtt.Token != ""), mqtt.TLSConfig,
		},
		{"leaf nodes", leaf.Host, leaf.Port != 0, login || leaf.Password != "" || len(leaf.Users) > 0, leaf.TLSConfig},
	} {
		certified := listener.tls != nil && listener.tls.ClientAuth == tls.RequireAndVerifyClientCert && !o.AllowNonTLS
		if listener.open && !isLoopback(listener.host) && !listener.login && !certified {
			return fmt.Errorf("the embedded NATS would take %s at %s without authentication, "+
				"and whoever reaches it could run and decide transactions: "+
				"set NATS_USER and NATS_PASSWORD, or NATS_TOKEN, or give --nats-config with users and no no_auth_user, "+
				"or listen on 127.0.0.1",
				listener.kind, listener.host)
		}
	}
	return nil
}

// isLoopback looks up no name, whose answer could differ when the server asks.
func isLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || (err == nil && address.IsLoopback())
}

package testenv

import (
	"io"
	"net"
	"sync"
	"testing"
)

// Forward joins each connection that the listener accepts to the target of that moment, until the test ends. It returns
// the listener's address.
func Forward(t testing.TB, listener net.Listener, target func() string) string {
	var running sync.WaitGroup
	t.Cleanup(func() {
		listener.Close()
		running.Wait()
	})
	pipe := func(to, from net.Conn) {
		_, _ = io.Copy(to, from) // either side may break off
		to.Close()
	}
	running.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			server, err := new(net.Dialer).DialContext(t.Context(), "tcp", target())
			if err != nil {
				client.Close()
				continue
			}
			running.Go(func() { pipe(client, server) })
			running.Go(func() { pipe(server, client) })
		}
	})
	return listener.Addr().String()
}

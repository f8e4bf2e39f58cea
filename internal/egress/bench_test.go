package egress

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// sendFunc posts one request and reports whether it was answered 200.
type sendFunc func(url string, header http.Header, body []byte) bool

func eachClient(b *testing.B, run func(b *testing.B, send sendFunc)) {
	b.Run("egress", func(b *testing.B) {
		c, ctx := newClient(b, loopback()), b.Context()
		run(b, func(url string, header http.Header, body []byte) bool {
			return c.Post(ctx, url, header, body, patience).StatusCode == http.StatusOK
		})
	})
	b.Run("net-http", func(b *testing.B) {
		c := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: maxIdle}}
		defer c.CloseIdleConnections()
		run(b, func(url string, header http.Header, body []byte) bool {
			req, err := http.NewRequest(http.MethodPost, url, bytes.NewReader(body))
			if err != nil {
				return false
			}
			req.Header = header
			resp, err := c.Do(req)
			if err != nil {
				return false
			}
			defer resp.Body.Close()
			_, err = io.Copy(io.Discard, resp.Body)
			return err == nil && resp.StatusCode == http.StatusOK
		})
	})
}

// BenchmarkRenderAndPost sends signed 1 KiB events, 25 at a time per core. The figures include the receiver's work.
func BenchmarkRenderAndPost(b *testing.B) {
	p, _ := profile.Builtin("default")
	secrets := profile.Secrets{Current: p.NewSecret()}
	message := profile.Message{
		DeliveryID: uuid.New(), EventID: uuid.NewString(), EventType: "upload.completed", EventTime: time.Now(), Attempt: 1,
		Data: []byte(`{"text":"` + strings.Repeat("x", 1024) + `"}`),
	}
	eachClient(b, func(b *testing.B, send sendFunc) {
		r := plainReceiver(b, nil)
		b.ReportAllocs()
		b.SetParallelism(25)
		b.ResetTimer()
		b.RunParallel(func(pb *testing.PB) {
			for pb.Next() {
				header, body, err := p.Render(message, secrets, nil, time.Now())
				if err != nil || !send(r.URL, header, body) {
					b.Error("not delivered", err)
					return
				}
			}
		})
	})
}

// BenchmarkMemoryPerConnection reports heap and stack per plain connection, with its request open and then idle. The
// receiver keeps nothing but its sockets, which are included.
func BenchmarkMemoryPerConnection(b *testing.B) {
	const connections = 1000
	inUse := func() float64 {
		runtime.GC()
		runtime.GC() // the second one empties sync.Pools
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc + m.StackInuse)
	}
	eachClient(b, func(b *testing.B, send sendFunc) {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			b.Fatal(err)
		}
		defer listener.Close()
		for b.Loop() {
			before := inUse()
			var senders sync.WaitGroup
			accepted := make([]net.Conn, connections)
			for i := range accepted {
				senders.Go(func() {
					if !send("http://"+listener.Addr().String(), http.Header{}, []byte(`{}`)) {
						b.Error("not delivered")
					}
				})
				if accepted[i], err = listener.Accept(); err != nil || !readRequest(accepted[i]) {
					b.Fatal("no request", err)
				}
			}
			b.ReportMetric((inUse()-before)/connections, "B/open")
			for _, conn := range accepted {
				say(conn, emptyOK)
			}
			senders.Wait()
			b.ReportMetric((inUse()-before)/connections, "B/idle")
			for _, conn := range accepted {
				conn.Close()
			}
		}
	})
}

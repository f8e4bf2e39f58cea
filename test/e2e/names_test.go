package e2e_test

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"

	"golang.org/x/net/dns/dnsmessage"
)

// names answers every DNS query of this process, so that no test can ask a real server.
var names stubNames

// stubNames gives 127.0.0.1 for the names that were added, and knows no other.
type stubNames struct{ known sync.Map }

func (s *stubNames) add(name string)    { s.known.Store(name+".", true) }
func (s *stubNames) remove(name string) { s.known.Delete(name + ".") }

func (s *stubNames) resolver() *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go s.answer(server)
		return client, nil
	}}
}

// answer serves one query. On a stream, each message follows its length.
func (s *stubNames) answer(conn net.Conn) {
	defer conn.Close()
	var length uint16
	if binary.Read(conn, binary.BigEndian, &length) != nil {
		return
	}
	var m dnsmessage.Message
	if query, err := io.ReadAll(io.LimitReader(conn, int64(length))); err != nil || m.Unpack(query) != nil {
		return
	}
	question := m.Questions[0]
	m.Response, m.Authoritative, m.Additionals = true, true, nil
	if _, known := s.known.Load(question.Name.String()); !known {
		m.RCode = dnsmessage.RCodeNameError
	} else if question.Type == dnsmessage.TypeA {
		m.Answers = []dnsmessage.Resource{{
			Header: dnsmessage.ResourceHeader{Name: question.Name, Class: question.Class},
			Body:   &dnsmessage.AResource{A: [4]byte{127, 0, 0, 1}},
		}}
	}
	if packed, err := m.Pack(); err == nil {
		_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(packed))), packed...)) // the asker may have gone
	}
}

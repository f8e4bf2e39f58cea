package ingest

import (
	"context"
	"net"
	"time"
)

// lent is a listener for one run of the stage. Unless the stage is stopping for good, closing it only interrupts
// Accept, and new connections wait for the next run.
type lent struct {
	*net.TCPListener
	stage context.Context
}

func lend(stage context.Context, listener net.Listener) net.Listener {
	if tcp, ok := listener.(*net.TCPListener); ok && tcp.SetDeadline(time.Time{}) == nil {
		return lent{tcp, stage}
	}
	return listener
}

func (l lent) Close() error {
	if l.stage.Err() != nil {
		return l.TCPListener.Close()
	}
	return l.SetDeadline(time.Now())
}

package stack

import (
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/deliverer"
	"github.com/hookflume/hookflume/internal/fanout"
	"github.com/hookflume/hookflume/internal/ingest"
	"github.com/hookflume/hookflume/internal/recorder"
	"github.com/hookflume/hookflume/internal/retrier"
)

// Main makes this process the named stage, just as that stage's own program would be.
func Main(name string) {
	switch name {
	case "ingest":
		daemon.Main(name, "", ingest.Run)
	case "fanout":
		daemon.Main(name, "", fanout.Run)
	case "deliverer":
		daemon.Main(name, "", deliverer.Run)
	case "retrier":
		daemon.Main(name, "", retrier.Run)
	case "recorder":
		daemon.Main(name, "", recorder.Run)
	}
}

// Command ingest serves Hookflume's HTTP API.
package main

import (
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/ingest"
)

func main() {
	daemon.Main("ingest", "Serves the HTTP API: publishes events to Kafka, and manages endpoints.", ingest.Run)
}

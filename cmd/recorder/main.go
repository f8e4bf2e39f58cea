// Command recorder runs one instance of the recorder stage.
package main

import (
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/recorder"
)

func main() {
	daemon.Main("recorder", "Writes events, deliveries and attempts to ClickHouse.", recorder.Run)
}

// Command fanout runs one instance of the fanout stage.
package main

import (
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/fanout"
)

func main() {
	daemon.Main("fanout", "Turns each event into one delivery for every endpoint that subscribes to it.", fanout.Run)
}

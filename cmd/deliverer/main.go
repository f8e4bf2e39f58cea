// Command deliverer runs one instance of the deliverer stage.
package main

import (
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/deliverer"
)

func main() {
	daemon.Main("deliverer", "Signs and sends deliveries, with a separate queue for each endpoint.", deliverer.Run)
}

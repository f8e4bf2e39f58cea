package dev

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/ingest/portal"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/store/keyring"
)

// greet shows no key: those are in the env file, which only its owner can read.
func (c *Command) greet(out io.Writer, v daemon.Variables, running *servers.Servers, envPath string) {
	broker := "Apache Kafka"
	if c.ownKafka() {
		broker = "your own"
	} else if running.Kafka.Kind() == servers.KafkaEmbedded {
		broker = "embedded broker, for trying things out; --kafka apache runs the real one"
	}
	if c.ServersOnly {
		fmt.Fprintln(out, "\nThe servers are ready and migrated. No stage is running.")
	} else {
		fmt.Fprintf(out, "\nHookflume is ready.\n\n  Portal  %s\n  API     %s/api/v1\n", signInLink(v), v["HOOKFLUME_URL"])
	}
	fmt.Fprintf(out, "  Kafka   %s (%s)\n", v["HOOKFLUME_KAFKA_BROKERS"], broker)
	fmt.Fprintf(out, "\nIn another shell, load the addresses and keys:\n\n  set -a; . '%s'; set +a\n\nCtrl-C stops everything.\n",
		strings.ReplaceAll(envPath, "'", `'\''`))
}

// signInLink signs in as the operator for a day.
func signInLink(v daemon.Variables) string {
	keys, err := keyring.New(v["HOOKFLUME_MASTER_KEY"], nil)
	if err != nil { // the stages would not have started
		return v["HOOKFLUME_URL"] + "/operator"
	}
	return v["HOOKFLUME_URL"] + portal.OperatorLink(keys, v["HOOKFLUME_ADMIN_KEY"], time.Now().Add(24*time.Hour))
}

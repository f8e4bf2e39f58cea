// Package verifytest runs the example verifiers on captured requests, for tests.
package verifytest

import (
	"bytes"
	"net/http"
	"net/http/httputil"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hookflume/hookflume/internal/local/testenv"
)

const goVerifier = "github.com/hookflume/hookflume/examples/verify/go"

// Languages lists the languages that have a verifier.
func Languages() []string { return []string{"go", "node", "python"} }

// Capture returns a received request in the form that the verifiers read. Its body can still be read afterwards.
func Capture(r *http.Request) ([]byte, error) { return httputil.DumpRequest(r, true) }

// Verifier is the example program of one language.
type Verifier struct {
	command []string
	// lacksEd25519 is true for a Python without the cryptography package.
	lacksEd25519 bool
}

// New prepares a language's verifier, which lasts as long as t. It skips t if the language is not installed.
func New(t *testing.T, language string) Verifier {
	t.Helper()
	switch language {
	case "go":
		program := filepath.Join(t.TempDir(), "verify")
		goTool(t, "build", "-buildvcs=false", "-o", program, goVerifier)
		return Verifier{command: []string{program}}
	case "node":
		testenv.Need(t, "node")
		return Verifier{command: []string{"node", source(t, "node/main.mjs")}}
	case "python":
		testenv.Need(t, "python3")
		return Verifier{
			command:      []string{"python3", "-B", source(t, "python/main.py")},
			lacksEd25519: exec.CommandContext(t.Context(), "python3", "-c", "import cryptography").Run() != nil,
		}
	}
	t.Fatalf("there is no verifier in %q", language)
	return Verifier{}
}

// Accepts reports whether the verifier accepts a captured request. The layout is a built-in profile's name, or ed25519
// with the public key as the secret. A crash fails t, so that it cannot pass for a refusal.
func (v Verifier) Accepts(t *testing.T, layout, brand, secret string, request []byte) bool {
	t.Helper()
	if layout == "ed25519" && v.lacksEd25519 {
		t.Skip("Ed25519 in Python needs `pip install cryptography`")
	}
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), v.command[0], slices.Concat(v.command[1:], []string{layout, brand})...)
	cmd.Env = append(os.Environ(), "WEBHOOK_SECRET="+secret)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(request), &stderr
	out, err := cmd.Output()

	verdict := strings.TrimSpace(string(out))
	accepted := verdict == "verified" && err == nil
	if refused := verdict == "refused" && cmd.ProcessState.ExitCode() == 1; !accepted && !refused {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return accepted
}

func source(t *testing.T, name string) string {
	t.Helper()
	return filepath.Join(goTool(t, "list", "-buildvcs=false", "-f", "{{.Dir}}", goVerifier), "..", name)
}

func goTool(t *testing.T, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "go", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return strings.TrimSpace(string(out))
}

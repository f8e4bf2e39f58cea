package e2e_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
)

// BenchmarkImport imports into one tenant of a new installation, with every stage running and every URL pinged. The
// URLs differ only in their queries, which are encrypted, so that finding them again is as hard as it can be.
func BenchmarkImport(b *testing.B) {
	hookflume := build(b)
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer receiver.Close()
	for _, rows := range []int{1000, 10_000} {
		b.Run(strconv.Itoa(rows), func(b *testing.B) {
			admin, path := stacktest.Start(b, nil).Admin, filepath.Join(b.TempDir(), "endpoints.csv")
			if err := os.WriteFile(path, []byte("secret,url\n"+strings.Join(numbered("kept,"+receiver.URL+"/?n=", rows), "\n")), 0o600); err != nil {
				b.Fatal(err)
			}
			for _, run := range []string{"first", "again"} {
				var out strings.Builder
				cmd := hookflume.command(b.Context(), "endpoints", "import", path, "--url", admin.URL, "--admin-key", admin.Key, "--tenant", "acme")
				cmd.Stderr = &out
				began := time.Now()
				if err := cmd.Start(); err != nil {
					b.Fatal(err)
				}
				peak := make(chan uint64)
				go func() { peak <- peakMemory(cmd.Process.Pid) }()
				if err := cmd.Wait(); err != nil {
					b.Errorf("%v\n%s", err, &out)
				}
				b.ReportMetric(time.Since(began).Seconds(), run+"-s")
				b.ReportMetric(float64(<-peak)/(1<<20), run+"-peak-MiB")
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// peakMemory watches a process until it has ended. Its rusage would include the memory of this one.
func peakMemory(pid int) (peak uint64) {
	process, err := procfs.NewProc(pid)
	for ; err == nil; time.Sleep(20 * time.Millisecond) {
		var status procfs.ProcStatus
		status, err = process.NewStatus()
		peak = max(peak, status.VmHWM)
	}
	return peak
}

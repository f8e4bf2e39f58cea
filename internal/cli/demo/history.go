package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

const shownQuery = `SELECT event_id, event_type, endpoint_id, attempt, status_code, outcome, duration_ms
FROM hookflume.attempts ORDER BY attempted_at`

// showHistory waits until ClickHouse has every attempt, and prints them as it does.
func showHistory(ctx context.Context, out io.Writer, clickHouseURL string, attempts int) error {
	for {
		count, err := query(ctx, clickHouseURL, "SELECT count() FROM hookflume.attempts")
		if err != nil {
			return err
		}
		if count = strings.TrimSpace(count); count == strconv.Itoa(attempts) {
			break
		}
		if !monitor.Sleep(ctx, 100*time.Millisecond) {
			return fmt.Errorf("history has %s attempts, not %d: %w", count, attempts, ctx.Err())
		}
	}
	table, err := query(ctx, clickHouseURL, shownQuery+" FORMAT PrettyCompactNoEscapes")
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "\nEvery attempt is in ClickHouse:\n  %s\n%s", strings.ReplaceAll(shownQuery, "\n", "\n  "), table)
	return err
}

func query(ctx context.Context, url, sql string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(sql))
	if err != nil {
		return "", err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, 1<<20))
	if err == nil && response.StatusCode != http.StatusOK {
		err = errors.New("query ClickHouse: " + string(answer))
	}
	return string(answer), err
}

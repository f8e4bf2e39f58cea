package offsets

// Unfinished counts the offsets from start up to end that a commit does not cover. A negative committed offset means
// that there is no commit.
func Unfinished(committed int64, metadata string, start, end int64) int64 {
	start = max(start, committed)
	count := end - start
	for _, s := range decode(committed, metadata) {
		count -= max(0, min(s.end, end)-max(s.start, start))
	}
	return max(count, 0)
}

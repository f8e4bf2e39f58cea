package bench

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

const (
	minPayload = 512
	// payloadPool is far more than any compressor's window, so that repeats do not flatter the stored size.
	payloadPool = 16 << 20
)

var (
	eventTypes = []string{"order.created", "order.paid", "order.shipped", "order.refunded", "invoice.sent", "invoice.paid", "customer.updated"}
	words      = strings.Fields(`amber basket cable copper cotton desk drawer fabric filter frame garden glass handle kettle
		lamp leather linen marble mirror needle oak paper pillow ribbon shelf socket steel table timber velvet walnut wool
		large small round square folding spare outdoor classic compact double narrow woven please leave call before after
		morning evening door gate office fragile gift wrap invoice reception weekday parcel`)
)

// makePayloads returns JSON orders of exactly the size, the same ones every time.
func makePayloads(size int) [][]byte {
	random := rand.New(rand.NewPCG(1, 2))
	word := func() string { return words[random.IntN(len(words))] }
	payloads := make([][]byte, payloadPool/size)
	for i := range payloads {
		p := fmt.Appendf(make([]byte, 0, size+256),
			`{"id":"ord_%016x","customer":{"id":"cus_%012x","email":"%s.%s%d@example.com"},"currency":"%s","total":%d.%02d,"paid":%t,"created":%d,"items":[`,
			random.Uint64(), random.Uint64()>>16, word(), word(), random.IntN(1000), []string{"EUR", "USD", "GBP"}[random.IntN(3)],
			random.IntN(5000), random.IntN(100), random.IntN(2) == 0, 1_790_000_000+random.IntN(10_000_000))
		for separator := ""; len(p) < size-200; separator = "," {
			p = fmt.Appendf(p, `%s{"sku":"%08X","name":"%s %s %s","quantity":%d,"price":%d.%02d,"tags":["%s","%s"]}`,
				separator, random.Uint32(), word(), word(), word(), 1+random.IntN(9), random.IntN(500), random.IntN(100), word(), word())
		}
		p = append(p, `],"note":"`...)
		for len(p) < size {
			p = append(append(p, word()...), ' ')
		}
		payloads[i] = append(p[:size-2], `"}`...)
	}
	return payloads
}

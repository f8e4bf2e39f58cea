package event

import (
	"bytes"
	"fmt"
	"net/http"
	"testing"
)

// typical returns an envelope of about 1 KiB, with short names, numbers and text.
func typical() []byte {
	b := []byte(`{"tenant":"tenant-7","type":"order.completed","id":"0b9f3c1e-58a4-4c7e-9d53-6f1a2b3c4d5e",` +
		`"time":"2026-01-05T10:00:00.123456Z","data":{"customer":{"name":"Zoë Müller","email":"zoe@example.com"},"items":[`)
	for i := range 7 {
		b = fmt.Appendf(b, `{"sku":"SKU-%06d","title":"Stainless steel bottle, 750 ml","quantity":%d,"price":19.90,"gift":false},`, i*7919, i)
	}
	return append(b, `null],"note":"Leave it with the neighbour at number 12 if nobody is in."}}`...)
}

func BenchmarkFromRecord(b *testing.B) {
	value := typical()
	b.SetBytes(int64(len(value)))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := settings.FromRecord(nil, value, nil); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkFromRequest(b *testing.B) {
	h := http.Header{"Content-Type": {"application/json"}}
	for _, count := range []int{1, 100} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			body := bytes.Repeat(append(typical(), '\n'), count)
			b.SetBytes(int64(len(body)))
			b.ReportAllocs()
			for b.Loop() {
				if _, err := settings.FromRequest(body, h, ""); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkDeliveryID(b *testing.B) {
	for b.Loop() {
		DeliveryID("tenant-7", "0b9f3c1e-58a4-4c7e-9d53-6f1a2b3c4d5e", endpointID)
	}
}

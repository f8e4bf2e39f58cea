package sample

import (
	"fmt"
	"math/rand/v2"
)

// eventType is an entry of the catalogue, with a way to make up its data.
type eventType struct {
	name, description string
	data              func() string
}

var eventTypes = []eventType{
	{"order.created", "A customer placed an order.", order},
	{"order.paid", "An order was paid in full.", order},
	{"order.shipped", "An order left the warehouse.", func() string {
		return fmt.Sprintf(`{"order_id":"ord_%d","carrier":"post","tracking_number":"%012d"}`, serial(), rand.Int64N(1e12))
	}},
	{"invoice.issued", "An invoice was sent to a customer.", invoice},
	{"invoice.overdue", "An invoice passed its due date.", invoice},
	{"upload.completed", "An uploaded file was imported.", func() string {
		return fmt.Sprintf(`{"upload_id":"upl_%d","file":"stock.csv","rows":%d}`, serial(), rand.IntN(5000))
	}},
}

func serial() int { return 100_000 + rand.IntN(900_000) }

func order() string {
	quantity := 1 + rand.IntN(4)
	return fmt.Sprintf(`{"order_id":"ord_%d","currency":"EUR","total":%d.00,"items":[{"sku":"MUG-%02d","quantity":%d,"price":14.00}]}`,
		serial(), 14*quantity, rand.IntN(40), quantity)
}

func invoice() string {
	return fmt.Sprintf(`{"invoice_id":"inv_%d","currency":"EUR","amount":%d.50}`, serial(), 20+rand.IntN(900))
}

type tenant struct {
	id, name, profile string
	endpoints         []endpoint
}

// endpoint is known again after a restart by the path of its URL.
type endpoint struct {
	receiver    string
	description string
	events      []string
}

func (t tenant) path(e endpoint) string { return "/" + t.id + "/" + e.receiver }

var tenants = []tenant{
	{"acme", "Acme (sample)", "default", []endpoint{
		{dead, "Old billing service, which is down", []string{"invoice.*"}},
		{slow, "Warehouse, which takes seconds to answer", []string{"order.paid", "order.shipped"}},
		{flaky, "CRM, which fails now and then", []string{"order.*", "invoice.issued"}},
		{healthy, "Shop backend", []string{"*"}},
	}},
	{"globex", "Globex (sample)", "standard", []endpoint{
		{gone, "A service that was shut down", []string{"upload.completed"}},
		{healthy, "Data warehouse", []string{"*"}},
	}},
	{"initech", "Initech (sample)", "partner", []endpoint{
		{flaky, "Accounting", []string{"invoice.*", "order.paid"}},
		{healthy, "Chat notifications", []string{"order.created"}},
	}},
}

// unusable records can only come straight from Kafka, since the API refuses them. They become dead letters.
var unusable = []string{
	`{"tenant":"acme","type":"order.paid","data":{"order_id":"ord_`,
	`{"tenant":"globex","data":{"rows":12}}`,
}

package api

import (
	"bytes"
	"flag"
	"net/http"
	"os"
	"testing"
)

var update = flag.Bool("update", false, "rewrite schemas/openapi.json")

func TestOpenAPIFileIsCurrent(t *testing.T) {
	const path = "../../../schemas/openapi.json"
	document, err := newAPI(nil, nil, "", http.NotFoundHandler()).document()
	if err != nil {
		t.Fatal(err)
	}
	if *update {
		if err := os.WriteFile(path, document, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if kept, err := os.ReadFile(path); err != nil || !bytes.Equal(kept, document) {
		t.Fatalf("schemas/openapi.json is out of date (%v); run: go test ./internal/ingest/api -run OpenAPIFile -update", err)
	}
}

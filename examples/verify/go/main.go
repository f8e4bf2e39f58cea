// This program verifies one captured webhook request. Copy what you need from verify.go.
//
//	WEBHOOK_SECRET=... go run ./examples/verify/go LAYOUT [BRAND] < request.http
package main

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"os"
)

const usage = "usage: WEBHOOK_SECRET=... verify default|partner|split|inline|standard|ed25519 [BRAND] < request.http"

func main() {
	secret, brand := os.Getenv("WEBHOOK_SECRET"), "Hookflume"
	if secret == "" || len(os.Args) < 2 {
		fail(usage)
	}
	if len(os.Args) > 2 {
		brand = os.Args[2]
	}
	request, err := http.ReadRequest(bufio.NewReader(os.Stdin))
	if err != nil {
		fail("the input is not an HTTP request: " + err.Error())
	}
	body, err := io.ReadAll(request.Body)
	if err != nil {
		fail("the request's body is cut short: " + err.Error())
	}

	var ok bool
	switch os.Args[1] {
	case "default", "partner":
		ok = verifyDefault(request.Header, body, secret, brand)
	case "split":
		ok = verifySplit(request.Header, body, secret, brand)
	case "inline":
		ok = verifyInline(body, secret)
	case "standard":
		ok = verifyStandard(request.Header, body, secret)
	case "ed25519":
		ok = verifyEd25519(request.Header, body, secret)
	default:
		fail(usage)
	}
	if !ok {
		fmt.Println("refused")
		os.Exit(1)
	}
	fmt.Println("verified")
}

func fail(message string) {
	fmt.Fprintln(os.Stderr, message)
	os.Exit(2)
}

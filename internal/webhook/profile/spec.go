package profile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Spec describes a profile as changes to a built-in one. It is the JSON of the API and of the store. An absent field
// inherits from the base.
type Spec struct {
	Base         string `json:"base,omitempty" doc:"The built-in profile to start from: default (if absent), split, partner, inline or standard."`
	Brand        string `json:"brand,omitempty" doc:"The word in header names and the user agent: up to 40 letters, digits and inner hyphens."`
	UserAgent    string `json:"user_agent,omitempty" doc:"The User-Agent header; <brand>-Webhooks/1.0 if absent."`
	MaxAttempts  *int   `json:"max_attempts,omitempty" doc:"Attempts per delivery, the first included: 1 to 50."`
	Timeout      string `json:"timeout,omitempty" doc:"The time for one whole attempt, such as 5s; at most 30s."`
	DisableAfter *int   `json:"disable_after,omitempty" doc:"How many failures in a row suspend an endpoint. The base decides whether attempts or deliveries are counted."`
	DisableGrace string `json:"disable_grace,omitempty" doc:"How long a suspension lasts before the endpoint is disabled, such as 1h; 24h if absent, and 0s disables at once."`
	Body         string `json:"body,omitempty" doc:"The body's layout: default, split, standard, inline, or raw for the event's data alone."`
	Signature    string `json:"signature,omitempty" doc:"hmac, or with the base standard also ed25519."`
	HeaderPrefix string `json:"header_prefix,omitempty" doc:"With the base standard: the word in place of webhook in its three headers, such as svix."`
}

const (
	maxAttempts     = 50
	maxTimeout      = 30 * time.Second
	maxDisableAfter = 1_000_000
	maxDisableGrace = 30 * 24 * time.Hour

	hmacSignature    = "hmac"
	ed25519Signature = "ed25519"
)

var (
	namePattern      = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
	brandPattern     = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9-]{0,38}[A-Za-z0-9])?$`)
	userAgentPattern = regexp.MustCompile(`^[!-~]([ -~]{0,254}[!-~])?$`)
)

// Derive builds the profile that spec describes. An error starts with the name of the field at fault.
func Derive(name string, spec Spec) (*Profile, error) {
	if !namePattern.MatchString(name) {
		return nil, errors.New("name must be 1 to 64 letters, digits, dots, hyphens or underscores, starting with a letter or digit")
	}
	if slices.Contains(BuiltinNames(), name) {
		return nil, fmt.Errorf("name %q belongs to a built-in profile, which cannot be changed; choose another and set base", name)
	}
	p, ok := unbranded(cmp.Or(spec.Base, "default"))
	if !ok {
		return nil, fmt.Errorf("base must be one of %s", strings.Join(BuiltinNames(), ", "))
	}
	p.Name = name
	for _, apply := range []func(Spec) error{p.applyBrand, p.applyLimits, p.applyBody, p.applySignature, p.applyHeaderPrefix} {
		if err := apply(spec); err != nil {
			return nil, err
		}
	}
	return p, nil
}

func (p *Profile) applyBrand(spec Spec) error {
	brand := cmp.Or(spec.Brand, defaultBrand)
	if !brandPattern.MatchString(brand) {
		return errors.New("brand goes into header names, so it must be 1 to 40 ASCII letters, digits or inner hyphens")
	}
	p.setBrand(brand)
	p.UserAgent = cmp.Or(spec.UserAgent, p.UserAgent)
	if !userAgentPattern.MatchString(p.UserAgent) {
		return errors.New("user_agent must be 1 to 256 printable ASCII characters, with no space at either end")
	}
	return nil
}

func (p *Profile) applyLimits(spec Spec) error {
	return cmp.Or(
		setCount(&p.MaxAttempts, "max_attempts", spec.MaxAttempts, maxAttempts),
		setDuration(&p.Timeout, "timeout", spec.Timeout, time.Millisecond, maxTimeout),
		setCount(&p.DisableAfter, "disable_after", spec.DisableAfter, maxDisableAfter),
		setDuration(&p.DisableGrace, "disable_grace", spec.DisableGrace, 0, maxDisableGrace),
	)
}

func setCount(target *int, field string, value *int, most int) error {
	if value == nil {
		return nil
	}
	if *value < 1 || *value > most {
		return fmt.Errorf("%s must be from 1 to %d", field, most)
	}
	*target = *value
	return nil
}

func setDuration(target *time.Duration, field, text string, least, most time.Duration) error {
	if text == "" {
		return nil
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < least || d > most {
		return fmt.Errorf(`%s must be a duration such as "5s", from %s to %s`, field, formatDuration(least), formatDuration(most))
	}
	*target = d
	return nil
}

func (p *Profile) applyBody(spec Spec) error {
	body := cmp.Or(bodyLayout(spec.Body), p.body)
	switch {
	case !slices.Contains([]bodyLayout{defaultBody, splitBody, standardBody, inlineBody, rawBody}, body):
		return errors.New("body must be one of default, split, standard, inline, raw")
	case p.scheme == inlineHMAC && body != inlineBody:
		return errors.New("body cannot be changed with the base inline, whose signature is part of its body")
	case p.scheme != inlineHMAC && body == inlineBody:
		return errors.New("body can be inline only with the base inline")
	}
	p.body = body
	return nil
}

func (p *Profile) applySignature(spec Spec) error {
	switch spec.Signature {
	case "", hmacSignature:
		return nil
	case ed25519Signature:
		if p.scheme != standardHMAC {
			return errors.New("signature can be ed25519 only with the base standard")
		}
		p.scheme, p.secrets = standardEd25519, ed25519Secret
		return nil
	default:
		return errors.New("signature must be hmac or ed25519")
	}
}

func (p *Profile) applyHeaderPrefix(spec Spec) error {
	switch prefix := spec.HeaderPrefix; {
	case prefix == "":
	case p.Base != "standard":
		return errors.New("header_prefix is only for the base standard; the headers of the others take the brand")
	case !brandPattern.MatchString(prefix):
		return errors.New("header_prefix must be 1 to 40 ASCII letters, digits or inner hyphens")
	default:
		p.headers = headerNames{signature: prefix + "-signature", timestamp: prefix + "-timestamp", deliveryID: prefix + "-id"}
	}
	return nil
}

// Spec describes the profile with every field filled in, but for a header prefix that is the usual one.
func (p *Profile) Spec() Spec {
	signature := hmacSignature
	if p.scheme == standardEd25519 {
		signature = ed25519Signature
	}
	var prefix string
	if p.Base == "standard" && p.headers.deliveryID != "webhook-id" {
		prefix = strings.TrimSuffix(p.headers.deliveryID, "-id")
	}
	return Spec{
		Base:         p.Base,
		Brand:        p.Brand,
		UserAgent:    p.UserAgent,
		MaxAttempts:  new(p.MaxAttempts),
		Timeout:      formatDuration(p.Timeout),
		DisableAfter: new(p.DisableAfter),
		DisableGrace: formatDuration(p.DisableGrace),
		Body:         string(p.body),
		Signature:    signature,
		HeaderPrefix: prefix,
	}
}

// formatDuration writes 10m where time.Duration writes 10m0s.
func formatDuration(d time.Duration) string {
	switch {
	case d > 0 && d%time.Hour == 0:
		return strings.TrimSuffix(d.String(), "0m0s")
	case d > 0 && d%time.Minute == 0:
		return strings.TrimSuffix(d.String(), "0s")
	default:
		return d.String()
	}
}

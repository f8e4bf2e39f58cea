package manage

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const maxRowID = 128

// Row is one endpoint of a file that is being imported.
type Row struct {
	EndpointFields
	// ID is what the file calls the endpoint. It tells apart rows that have the same URL.
	ID     string
	Secret *string
	// Profile is empty for the tenant's.
	Profile string
}

// ImportOptions apply to every row of an import.
type ImportOptions struct {
	// Admin may choose a profile and skip the ping.
	Admin, SkipPing, DryRun bool
}

// ImportResult says what became of a row.
type ImportResult string

// The results. Valid is that of a dry run which would have created the endpoint.
const (
	Created ImportResult = "created"
	Exists  ImportResult = "exists"
	Valid   ImportResult = "valid"
)

// Imported is a row that was accepted.
type Imported struct {
	Result ImportResult
	// Endpoint is nil if the result is Valid.
	Endpoint *Endpoint
	// Secret is set if one was generated.
	Secret string
}

// ImportEndpoint creates the row's endpoint unless the tenant has it. It never changes one: a row that differs from its
// endpoint is refused.
func (s *Service) ImportEndpoint(ctx context.Context, tenant string, row Row, o ImportOptions) (Imported, error) {
	if o.SkipPing && !o.Admin {
		return Imported{}, Forbidden("only the admin key may skip the ping")
	}
	if err := cmp.Or(row.check(), checkText("id", row.ID, maxRowID)); err != nil {
		return Imported{}, err
	}
	if valueOr(row.URL, "") == "" {
		return Imported{}, s.checkURL(ctx, "")
	}
	from := postgres.Origin{URL: *row.URL, ID: row.ID}
	if found, err := s.findImported(ctx, tenant, row, from); err != nil || found.Endpoint != nil {
		return found, err
	}

	p, err := s.importProfile(ctx, tenant, row.Profile, o.Admin)
	if err != nil {
		return Imported{}, err
	}
	r, err := s.draftEndpoint(ctx, tenant, p, row.EndpointFields, row.Secret)
	if err != nil || o.DryRun {
		return Imported{Result: Valid}, err
	}
	if !o.SkipPing {
		if r.VerifiedAt, err = s.ping(ctx, r); err != nil {
			return Imported{}, err
		}
	}
	done := Imported{Result: Created}
	done.Endpoint, err = s.saveEndpoint(ctx, r, from)
	if errors.Is(err, postgres.ErrImported) {
		if done, err = s.findImported(ctx, tenant, row, from); err == nil && done.Endpoint == nil {
			err = Unavailable("another request has just imported and deleted this endpoint; try again")
		}
		return done, err
	}
	if row.Secret == nil {
		done.Secret = r.credentials.Secrets.Current
	}
	return done, s.failed(monitor.Postgres, "profile", err)
}

func (s *Service) importProfile(ctx context.Context, tenant, name string, admin bool) (*profile.Profile, error) {
	p, err := s.TenantProfile(ctx, tenant)
	switch {
	case err != nil || name == "" || name == p.Name:
		return p, err
	case !admin:
		return nil, Invalid("profile", "profile %.64q is not the tenant's, which is %q, and only the admin key may choose another", name, p.Name)
	}
	if p, err = s.Profile(ctx, name); err != nil && AsError(err).Code != CodeUnavailable {
		err = Invalid("profile", "profile %.64q does not exist; derive it first", name)
	}
	return p, err
}

// findImported returns no endpoint and no error if the row is new.
func (s *Service) findImported(ctx context.Context, tenant string, row Row, from postgres.Origin) (Imported, error) {
	imported, err := s.parts.Store.ImportedFrom(ctx, tenant, from)
	candidates := imported
	if err == nil && len(imported) == 0 {
		candidates, err = s.parts.Store.CreatedLike(ctx, tenant, from.URL)
	}
	if err != nil {
		return Imported{}, s.failed(monitor.Postgres, "endpoint", err)
	}
	var conflict error
	otherwise := "give each row its own id to import several endpoints with one URL"
	if row.ID != "" {
		otherwise = "create a second endpoint with this URL by hand"
	}
	for _, state := range candidates {
		credentials, err := state.Open(s.parts.Keyring)
		if err != nil {
			return Imported{}, s.internal(err)
		}
		if len(imported) == 0 && credentials.URL != from.URL {
			continue
		}
		differences := row.differences(&state.Endpoint, credentials)
		if len(differences) == 0 {
			shown, err := s.showAll(ctx, state)
			if err != nil {
				return Imported{}, err
			}
			return Imported{Result: Exists, Endpoint: shown[0]}, nil
		}
		conflict = &Error{
			Status: http.StatusConflict, Code: CodeEndpointExists,
			Message: "this endpoint exists as " + state.ID.String() + " and differs in " + strings.Join(differences, ", ") +
				", so it was left as it is; update it, or " + otherwise,
		}
	}
	return Imported{}, conflict
}

// differences names what the row gives and the endpoint does not have.
func (row Row) differences(e *endpoint.Endpoint, c endpoint.Credentials) (names []string) {
	next, nextCredentials := *e, c
	if err := row.apply(&next, &nextCredentials); err != nil {
		return []string{AsError(err).Field}
	}
	set := func(events []string) []string { return slices.Compact(slices.Sorted(slices.Values(events))) }
	for name, same := range map[string]bool{
		"url": nextCredentials.URL == c.URL, "secret": valueOr(trimmed(row.Secret), c.Secrets.Current) == c.Secrets.Current,
		"profile": cmp.Or(row.Profile, e.Profile) == e.Profile, "is_active": valueOr(row.Active, e.Active) == e.Active,
		"description": next.Description == e.Description, "events": slices.Equal(set(next.Events), set(e.Events)),
		"headers": maps.Equal(nextCredentials.Headers, c.Headers), "filter": next.Filter == e.Filter,
		"rate_limit": next.RateLimit == e.RateLimit, "max_concurrency": next.MaxConcurrency == e.MaxConcurrency,
		"ordered": next.Ordered == e.Ordered, "auth": nextCredentials.Auth == c.Auth, "tls": nextCredentials.TLS == c.TLS,
		"transform": next.Transform == e.Transform, "batch": next.Batch == e.Batch,
	} {
		if !same {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

package api

import (
	"github.com/danielgtaylor/huma/v2"
	"github.com/google/uuid"
)

// reply is a response that is only a body.
type reply[T any] struct{ Body T }

// ByID is the input of a route with an ID in its path. It is exported because huma reads no unexported embedded struct.
type ByID struct {
	ID pathID `path:"id"`
}

// pathID takes a text that is no UUID as the ID of nothing, so that it is not found like any other unknown ID.
type pathID struct{ uuid.UUID }

func (id *pathID) UnmarshalText(text []byte) error {
	if id.UUID.UnmarshalText(text) != nil || id.UUID == uuid.Nil {
		id.UUID = uuid.Max
	}
	return nil
}

func (pathID) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{Type: huma.TypeString, Description: "A UUID."}
}

// withID is the input of a route with an ID and a body. A pointer makes the body optional.
type withID[B any] struct {
	ByID
	Body B
}

// ByName is the input of a route with a name in its path.
type ByName struct {
	Name string `path:"name"`
}

type withName[B any] struct {
	ByName
	Body B
}

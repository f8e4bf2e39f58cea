package api

import "github.com/hookflume/hookflume/internal/ingest/manage"

// Paging is the input of a list. It is exported for the same reason as ByID.
type Paging struct {
	Limit  int    `query:"limit" minimum:"1" maximum:"100" default:"20"`
	Cursor string `query:"cursor" doc:"The cursor from the previous page's Link header."`
}

func (p Paging) request() manage.PageRequest {
	return manage.PageRequest{Cursor: p.Cursor, Limit: p.Limit}
}

type list[T any] struct {
	Link string `header:"Link" doc:"The next page, as <url>; rel=\"next\". The last page has none."`
	Body []T    `nullable:"false"`
}

func newList[Item, Shown any](c call, page manage.Page[Item], show func(Item) Shown) *list[Shown] {
	l := &list[Shown]{Body: make([]Shown, len(page.Items))}
	for i, item := range page.Items {
		l.Body[i] = show(item)
	}
	if page.Next != "" {
		query := c.url.Query()
		query.Set("cursor", page.Next)
		l.Link = "<" + c.baseURL + c.url.EscapedPath() + "?" + query.Encode() + `>; rel="next"`
	}
	return l
}

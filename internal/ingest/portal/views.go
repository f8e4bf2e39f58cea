package portal

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"time"
)

//go:embed pages assets
var files embed.FS

// views holds each file of pages/, parsed together with those of pages/shared/.
type views struct {
	pages  map[string]*template.Template
	assets map[string]asset
}

type asset struct {
	content []byte
	// version is a hash of the content, which lets browsers keep it for good.
	version string
}

func parseViews() (*views, error) {
	vs := &views{pages: map[string]*template.Template{}, assets: map[string]asset{}}
	assets, err := files.ReadDir("assets")
	if err != nil {
		return nil, err
	}
	for _, asset := range assets {
		content, err := files.ReadFile("assets/" + asset.Name())
		if err != nil {
			return nil, err
		}
		vs.addAsset(asset.Name(), content)
	}
	pages, err := fs.Glob(files, "pages/*.html")
	if err != nil {
		return nil, err
	}
	for _, file := range pages {
		page, err := template.New("").Funcs(wording).Funcs(template.FuncMap{"asset": vs.assetPath}).ParseFS(files, "pages/shared/*.html", file)
		if err != nil {
			return nil, fmt.Errorf("parse the portal's pages: %w", err)
		}
		vs.pages[strings.TrimSuffix(path.Base(file), ".html")] = page
	}
	return vs, nil
}

// addAsset returns its path. It must not be called once pages are being served.
func (vs *views) addAsset(name string, content []byte) string {
	vs.assets[name] = asset{content, fmt.Sprintf("%.6x", sha256.Sum256(content))}
	return vs.assetPath(name)
}

func (vs *views) assetPath(name string) string {
	return "/portal/assets/" + name + "?v=" + vs.assets[name].version
}

func (vs *views) serveAsset(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("name")
	found, ok := vs.assets[name]
	if !ok {
		http.NotFound(w, r)
		return
	}
	// During an upgrade, a page from a new instance may ask an old one.
	if r.URL.Query().Get("v") == found.version {
		w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	}
	w.Header().Set("X-Content-Type-Options", "nosniff")
	// An SVG logo that is opened by itself must not run a script as the portal.
	w.Header().Set("Content-Security-Policy", "sandbox")
	http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(found.content))
}

// render writes nothing if the template fails. The template finds data, of whatever type it expects, in .Page.
func (p *Portal) render(v *visit, status int, name string, data any) error {
	var page bytes.Buffer
	err := p.views.pages[name].ExecuteTemplate(&page, "layout", struct {
		*visit
		Page any
	}{v, data})
	if err != nil {
		p.Log.Error().Err(err).Str("page", name).Msg("a page failed")
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(status)
	_, _ = page.WriteTo(v.w) // the client has gone
	return nil
}

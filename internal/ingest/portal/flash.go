package portal

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"time"
)

const (
	flashCookie = "hookflume_flash"
	flashLife   = time.Minute
	// liveHeader marks the script's requests, which show no flash and so must not use one up.
	liveHeader = "Hookflume-Live"
)

// flash is the result of an action, shown once on the page that follows it. It travels in an encrypted cookie, so that
// reloading that page neither repeats the action nor shows a secret again.
type flash struct {
	Failed bool
	Text   string
	// Response is the start of a receiver's answer.
	Response []byte
	Secret   string
}

func (p *Portal) redirectWith(v *visit, path string, f flash) error {
	plain, err := json.Marshal(f)
	if err != nil {
		return err
	}
	v.setCookie(v.area, flashCookie, base64.RawURLEncoding.EncodeToString(p.Keyring.Seal(plain, flashContext(v))), flashLife)
	return v.redirect(path)
}

// takeFlash returns nil if this session has none.
func (p *Portal) takeFlash(v *visit) *flash {
	text := v.cookie(flashCookie)
	if text == "" || v.r.Method != http.MethodGet || v.r.Header.Get(liveHeader) != "" {
		return nil
	}
	v.setCookie(v.area, flashCookie, "", 0)
	sealed, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil {
		return nil
	}
	var f flash
	if plain, err := p.Keyring.Open(sealed, flashContext(v)); err != nil || json.Unmarshal(plain, &f) != nil {
		return nil
	}
	return &f
}

func flashContext(v *visit) string { return "portal flash " + v.FormToken }

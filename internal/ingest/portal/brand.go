package portal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// BrandSettings make the tenants' pages look like the operator's own product.
type BrandSettings struct {
	PortalName  string `default:"Webhooks" help:"The name at the top of the tenants' portal."`
	PortalLogo  string `help:"The portal's logo: the path of an SVG, PNG, JPEG or WebP file of up to 1 MiB, or an HTTPS URL."`
	PortalColor string `help:"The color of the portal's buttons and links, such as #7c3aed."`
}

const maxLogo = 1 << 20

// brand is what a page says and shows of whose it is.
type brand struct {
	Name, Logo string
	// Style is empty unless there is a colour.
	Style string
	// logoOrigin is empty unless the logo is on another site.
	logoOrigin string
}

// brand adds the files that the settings call for to the assets.
func (s BrandSettings) brand(vs *views) (b brand, err error) {
	b = brand{Name: s.PortalName, Logo: vs.assetPath("logo.svg")}
	if s.PortalColor != "" {
		c, err := parseColor(s.PortalColor)
		if err != nil {
			return b, err
		}
		b.Style = vs.addAsset("brand.css", []byte(c.style()))
		b.Logo = vs.addAsset("tinted.svg", bytes.Replace(vs.assets["logo.svg"].content, []byte("#2563d9"), []byte(c.against(white, 2).String()), 1))
	}
	switch {
	case strings.Contains(s.PortalLogo, "://"):
		u, err := url.Parse(s.PortalLogo)
		if err != nil || u.Scheme != "https" || !originForm.MatchString("https://"+u.Host) {
			return b, errors.New("--portal-logo must be the path of a file, or an HTTPS URL")
		}
		b.Logo, b.logoOrigin = s.PortalLogo, "https://"+u.Host
	case s.PortalLogo != "":
		content, err := readLogo(s.PortalLogo)
		if err != nil {
			return b, fmt.Errorf("--portal-logo: %w", err)
		}
		b.Logo = vs.addAsset("brand"+strings.ToLower(filepath.Ext(s.PortalLogo)), content)
	}
	return b, nil
}

func readLogo(path string) ([]byte, error) {
	if !slices.Contains([]string{".svg", ".png", ".jpg", ".jpeg", ".webp"}, strings.ToLower(filepath.Ext(path))) {
		return nil, errors.New("the file's name must end in .svg, .png, .jpg or .webp")
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, maxLogo+1))
	if err == nil && (len(content) == 0 || len(content) > maxLogo) {
		err = errors.New("the file is empty or larger than 1 MiB")
	}
	return content, err
}

// color is red, green and blue, each from 0 to 255.
type color [3]float64

var (
	white, black = color{255, 255, 255}, color{}
	// These are the backgrounds in base.css on which a link is hardest to read.
	lightGround, darkGround = color{0xf3, 0xf5, 0xf8}, color{0x1f, 0x24, 0x2e}

	colorForm = regexp.MustCompile(`^#?((?:[0-9a-fA-F]{3}){1,2})$`)
)

func parseColor(text string) (c color, err error) {
	match := colorForm.FindStringSubmatch(strings.TrimSpace(text))
	if match == nil {
		return c, errors.New("--portal-color must be three or six hexadecimal digits, such as #7c3aed")
	}
	width := len(match[1]) / 3
	for i := range c {
		level, _ := strconv.ParseUint(strings.Repeat(match[1][i*width:][:width], 2/width), 16, 8) // it has matched
		c[i] = float64(level)
	}
	return c, nil
}

func (c color) String() string { return fmt.Sprintf("#%02x%02x%02x", int(c[0]), int(c[1]), int(c[2])) }

// style keeps links and the text on buttons readable, in light and dark, whatever the colour.
func (c color) style() string {
	const readable, visible = 4.5, 2.5
	rule := func(solid, ground color) string {
		return fmt.Sprintf(":root { --solid: %s; --on-solid: %s; --accent: %s; }", solid, solid.opposite(), c.against(ground, readable))
	}
	return rule(c, lightGround) + "\n@media (prefers-color-scheme: dark) { " + rule(c.against(darkGround, visible), darkGround) + " }\n"
}

// opposite is white if that is readable on c, and otherwise black.
func (c color) opposite() color {
	if contrast(c, white) >= 4.5 {
		return white
	}
	return black
}

// against darkens or lightens c until it has the contrast.
func (c color) against(ground color, least float64) color {
	mixed, towards := c, ground.opposite()
	for share := 0.02; contrast(mixed, ground) < least && share <= 1; share += 0.02 {
		for i := range mixed {
			mixed[i] = math.Round(c[i] + share*(towards[i]-c[i]))
		}
	}
	return mixed
}

// contrast is the ratio that WCAG defines, from 1 to 21.
func contrast(a, b color) float64 {
	x, y := a.luminance()+0.05, b.luminance()+0.05
	return max(x, y) / min(x, y)
}

func (c color) luminance() (sum float64) {
	for i, weight := range [3]float64{0.2126, 0.7152, 0.0722} {
		if level := c[i] / 255; level <= 0.04045 {
			sum += weight * level / 12.92
		} else {
			sum += weight * math.Pow((level+0.055)/1.055, 2.4)
		}
	}
	return sum
}

package daemon

import (
	"fmt"
	"os"
	"runtime/debug"

	"github.com/alecthomas/kong"

	"github.com/hookflume/hookflume/internal/store/reload"
)

// version is set by the linker in a release archive. Other builds report the module's version.
var version string

// Version names this build.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// FlagOptions makes every flag a HOOKFLUME_* variable too, which can in turn be read from the file that the same name
// with _FILE points to. The flag outranks the variable, and the variable the file.
func FlagOptions(name, description string) []kong.Option {
	return []kong.Option{
		kong.Name(name),
		kong.Description(description + "\n\nAny variable below can be read from a file instead: put the path in its name plus _FILE."),
		kong.DefaultEnvars("HOOKFLUME"),
		kong.Resolvers(kong.ResolverFunc(fromFile)),
		kong.Vars{"version": name + " " + Version()},
	}
}

// Defaults returns settings as a program started with no flag and no variable has them.
func Defaults[S any]() S {
	var settings S
	// kong.ApplyDefaults would also insist on the required flags.
	parsed, err := kong.Trace(kong.Must(&settings), nil)
	if err == nil {
		err = parsed.ApplyDefaults()
	}
	if err != nil {
		panic(fmt.Sprintf("the default of a setting is invalid: %v", err))
	}
	return settings
}

// fromFile returns any because kong's resolvers do.
func fromFile(_ *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
	if len(flag.Envs) == 0 || os.Getenv(flag.Envs[0]) != "" {
		return nil, nil
	}
	variable := flag.Envs[0] + "_FILE"
	path := os.Getenv(variable)
	if path == "" {
		return nil, nil
	}
	value, err := reload.FromFile(flag.Envs[0], path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", variable, err)
	}
	return value, nil
}

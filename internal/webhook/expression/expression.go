// Package expression is CEL as Hookflume uses it: compiled with errors that give a position, run within a cost limit,
// and given JSON whose values stay exact.
package expression

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types/ref"
)

const maxLength = 4096

// Language is CEL with some variables. It is safe for concurrent use.
type Language struct {
	// environment is built once, because that costs more than compiling an expression.
	environment func() (*cel.Env, error)
	variables   string
}

// NewLanguage takes the declarations of the variables, and their names as an error should list them.
func NewLanguage(variables string, declarations ...cel.EnvOption) *Language {
	return &Language{variables: variables, environment: sync.OnceValues(func() (*cel.Env, error) {
		return cel.NewEnv(append([]cel.EnvOption{
			cel.OptionalTypes(),
			cel.CrossTypeNumericComparisons(true),
			chargeFunction(),
			exactFunction(),
			cel.ASTValidators(cel.ValidateTimestampLiterals(), cel.ValidateDurationLiterals()),
		}, declarations...)...)
	})}
}

// Program is a compiled expression. It is safe for concurrent use.
type Program struct {
	// Type is what the expression gives, as far as that is known without values.
	Type    *cel.Type
	program cel.Program
}

// Compile checks an expression, after rewrite has seen and perhaps changed it. The error begins with the subject, and
// says what is wrong and where, on one line.
func (l *Language) Compile(subject, text string, rewrite func(*ast.AST)) (*Program, error) {
	if strings.TrimSpace(text) == "" {
		return nil, fmt.Errorf("%s is empty", subject)
	}
	if len(text) > maxLength {
		return nil, fmt.Errorf("%s is too long: %d bytes, and the limit is %d", subject, len(text), maxLength)
	}
	env, err := l.environment()
	if err != nil {
		return nil, fmt.Errorf("set up CEL: %w", err)
	}
	parsed, issues := env.Parse(text)
	if issues.Err() != nil {
		return nil, l.describe(subject, issues.Errors()[0])
	}
	rewrite(parsed.NativeRep())
	if err := chargeInAdvance(parsed.NativeRep()); err != nil {
		return nil, fmt.Errorf("%s is not valid: %w", subject, err)
	}
	checked, issues := env.Check(parsed)
	if issues.Err() != nil {
		return nil, l.describe(subject, issues.Errors()[0])
	}
	program, err := env.Program(checked, cel.CostTracking(callCosts{}), cel.CostLimit(maxCost), cel.EvalOptions(cel.OptOptimize))
	if err != nil {
		return nil, fmt.Errorf("%s is not valid: %w", subject, err)
	}
	return &Program{Type: checked.OutputType(), program: program}, nil
}

// MayGive reports whether the result can be of one of these types. A member of JSON has no type until there is a
// value, so the result must be checked again.
func (p *Program) MayGive(wanted ...*cel.Type) bool {
	return p.Type.IsExactType(cel.DynType) || slices.ContainsFunc(wanted, p.Type.IsExactType)
}

// Eval fails when a member that the expression reads is missing, or past the cost limit.
func (p *Program) Eval(variables cel.Activation) (ref.Val, error) {
	result, _, err := p.program.Eval(variables)
	return result, err
}

func (l *Language) describe(subject string, issue *cel.Error) error {
	hint := ""
	if strings.Contains(issue.Message, "undeclared reference") {
		hint = "; the variables are " + l.variables
	}
	message := strings.Join(strings.Fields(issue.Message), " ")
	return fmt.Errorf("%s is not valid at line %d, column %d: %.200s%s",
		subject, issue.Location.Line(), issue.Location.Column()+1, message, hint)
}

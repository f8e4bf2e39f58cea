package filter

import (
	"fmt"

	"cel.dev/cel-go/common/ast"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/expression"
)

// maxBody bounds what a transform may make of one event.
const maxBody = 1 << 20

// Transform is a compiled expression, over a filter's variables, whose value is a request's body. It is safe for
// concurrent use.
type Transform struct {
	program *expression.Program
	writer  *expression.Writer
}

// CompileTransform checks an expression. The error says what is wrong and where, on one line.
func CompileTransform(expr string) (t *Transform, err error) {
	t = &Transform{}
	t.program, err = language.Compile("the transform", expr, func(tree *ast.AST) {
		renameType(tree.Expr())
		t.writer = expression.NewWriter(tree)
	})
	return t, err
}

// Apply returns JSON. It fails when the event lacks a member that the transform reads, or past the limits of cost and size.
func (t *Transform) Apply(e *event.Event) (body []byte, err error) {
	result, err := t.program.Eval(activation{NewInput(e)})
	if err == nil {
		body, err = t.writer.Append(nil, result, maxBody)
	}
	if err != nil {
		return nil, fmt.Errorf("the transform failed on this event: %w", err)
	}
	return body, nil
}

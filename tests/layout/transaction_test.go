package layout

import (
	"go/ast"
	"go/token"
	"go/types"
	"regexp"
	"slices"
	"testing"
)

// waits matches the calls by which the daemon reaches storage, other nodes and locks.
var waits = regexp.MustCompile(`^(os|stall|backend|pool)\.|\.(layers|store\.(Pool|Dir)|peers|bank|cache|chain)\.|\.(Sleep|R?Lock|Wait)$`)

// onlyMemory matches those among them that read a table and return.
var onlyMemory = regexp.MustCompile(`\.layers\.(Stuck|Exposed)$`)

func takesTx(f *ast.FuncType) bool {
	return slices.ContainsFunc(f.Params.List, func(p *ast.Field) bool { return types.ExprString(p.Type) == "*catalog.Tx" })
}

// waitIn names what a node of the syntax may wait for, if anything.
func waitIn(node ast.Node) string {
	switch n := node.(type) {
	case *ast.GoStmt, *ast.SendStmt:
		return "another goroutine"
	case *ast.UnaryExpr:
		if n.Op == token.ARROW {
			return "a channel"
		}
	case *ast.CallExpr:
		called := types.ExprString(n.Fun)
		passesContext := len(n.Args) > 0 && types.ExprString(n.Args[0]) == "ctx"
		if passesContext || waits.MatchString(called) && !onlyMemory.MatchString(called) {
			return called
		}
	}
	return ""
}

// A transaction holds up every other of its node, and may run many times. This
// sees only a function's own body, not what it calls.
func TestNoTransactionWaits(t *testing.T) {
	for _, s := range sources(t) {
		for node := range ast.Preorder(s.syntax) {
			var body *ast.BlockStmt
			if f, ok := node.(*ast.FuncLit); ok && takesTx(f.Type) {
				body = f.Body
			} else if f, ok := node.(*ast.FuncDecl); ok && takesTx(f.Type) {
				body = f.Body
			} else {
				continue
			}
			for inner := range ast.Preorder(body) {
				if what := waitIn(inner); what != "" {
					t.Errorf("%s: a catalog transaction waits for %s", s.name, what)
				}
			}
		}
	}
}

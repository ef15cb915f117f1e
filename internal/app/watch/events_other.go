//go:build !linux

package watch

import "errors"

func listen(string, changedFunc) events {
	return deaf{errors.New("only Linux tells Quire of changes")}
}

//go:build !linux

package watch

import "errors"

func listen(string, func(string)) events {
	return deaf{errors.New("only Linux tells Quire of changes")}
}

# A class of your own: kernel._target_=module.Class. Add its arguments with a plus.
_target_: ???

# The groups kernel and baseline describe the clicks.
defaults:
  - _self_
  - override /data@_global_.data: clicks
  - override /trainer@_global_.trainer: conversion_mm

_target_: torchhawkes.Conversions
scale: 1.0
baseline: null  # the clicks' starting rate

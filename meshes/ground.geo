// A vertical section, 10 m long and 3 m deep, through three layers.
//     gmsh -2 ground.geo
h = 0.16;
depths[] = {0, 1.0, 1.8, 3.0};
For k In {0:3}
  Point(2*k + 1) = {0, depths[k], 0, h};
  Point(2*k + 2) = {10, depths[k], 0, h};
  Line(k + 1) = {2*k + 1, 2*k + 2};
EndFor
For k In {0:2}
  Line(11 + k) = {2*k + 1, 2*k + 3};
  Line(21 + k) = {2*k + 2, 2*k + 4};
  Curve Loop(k + 1) = {k + 1, 21 + k, -(k + 2), -(11 + k)};
  Plane Surface(k + 1) = {k + 1};
EndFor
Physical Surface("silt") = {1};
Physical Surface("gravel") = {2};
Physical Surface("sand") = {3};
Physical Curve("inlet") = {11:13};
Physical Curve("outlet") = {21:23};
